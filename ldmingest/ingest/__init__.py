"""The path from a received product to a published volume: checks, assembly, commits and counts."""
