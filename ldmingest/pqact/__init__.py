"""pqact: runs a site's pqact.conf on every product, without the original's hazards.

`language` reads the file, and `run` carries it out. `scour` removes the files when they are old.
"""
