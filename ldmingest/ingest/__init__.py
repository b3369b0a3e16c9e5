"""The path from a received product to a published volume: checks, assembly, commits and counts.

Every source delivers to `intake`, which passes products to the queue and records to `engine`. The engine writes each
record to its working file and gathers assembly's decisions into batches. `commits` chooses when a batch goes to the
store. Files that cannot be published wait in `parking`, and `health` turns that and other disk trouble into problems.
"""
