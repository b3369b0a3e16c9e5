"""Removes old files, as a `scour.conf` says.

`conf` reads the file into rules. `walk` applies one rule to its directory tree, and is the only module that removes
anything. `rounds` runs all rules again and again for the daemon, and `preview` runs them without removing, for `check`.
"""
