"""Running a `pqact.conf`.

A `Table` reads the product queue in rounds and turns the matches into jobs. Its `Journal` stores the jobs together with
the new position in the queue. Each job then goes to a `Lane`, which writes the files of one file system or feeds one
program. A job names its products and holds none of their data.

- `tables` keeps the set of tables through reloads. `rules` is what one table is given.
- `planning` makes the `jobs`, with `ordering` for record order and `mounts` for each path's file system.
- `filing` is the lane of files: `writing` makes a job safe to repeat, and `files` makes the system calls.
- `feeding` has the lanes of programs, `programs` their pipes, and `descriptors` the share that they may hold.
- `payload` gives the bytes for either kind of lane.
- `accounts` counts and reports for each entry. `format1` takes over what release 1.0 left.
"""
