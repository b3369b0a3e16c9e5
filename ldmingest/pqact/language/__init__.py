"""The language of `pqact.conf`. Nothing here writes a file or starts a program.

- `conf` parses a file into entries and matches products. `index` picks the entries worth trying, by their `literals`.
- `plan` turns a match into a path or a command: `template` substitutes, `safety` and `shells` refuse what an identifier
  must not do, and `assembled` knows the paths that assembly writes.
- `load` reads a table together with what `check` says of it: `lint` finds mistakes, and `forecast` finds refusals.
"""
