"""`fetch`, `search` and `sites`, which work on any system. `asking` has what they share."""
