"""`fetch`: past volumes from the archive bucket."""
