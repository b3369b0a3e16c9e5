"""pqact: runs a site's pqact.conf on every product, without the original's hazards.

`language` reads the file, and `run` carries it out. `scour` removes the files when they are old.
For commands, `records` reads the tables from the ledger, `trial` says what entries would do, and `rerun` plans and
paces a second turn for products.
"""
