"""Removes old files, as a `scour.conf` says."""
