"""Running a `pqact.conf`.

A `Table` reads the product queue in rounds and turns the matches into jobs. Its `Journal` stores the jobs together with
the new position in the queue. Each job then goes to a `Lane`, which writes the files of one file system or feeds one
program. A job names its products and holds none of their data.

- `tables` keeps the set of tables through reloads. `rules` is what one table is given.
- `planning` makes the `jobs`, with `ordering` for record order and `mounts` for each path's file system.
- `filing` is the lane of files: `writing` makes a job safe to repeat, and `files` makes the system calls.
- `feeding` and `decoder` have the lanes of programs, `programs` their pipes, and `descriptors` their share of those.
- `payload` gives the bytes for either kind of lane.
- `accounts` counts, reports and remembers failures for each entry, which `numbering` knows again after an edit.
- `again` is the tables' side of `rerun`. `format1` takes over what release 1.0 left.
"""
