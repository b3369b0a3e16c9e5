"""Running a `pqact.conf`.

A `Table` reads the product queue in rounds and turns the matches into jobs. Its `Journal` stores the jobs together with
the new position in the queue. Each job then goes to a `Lane`, which writes the files of one file system or feeds one
program. A job names its products and holds none of their data.
"""
