"""The path from a received product to a published volume: checks, assembly, commits and counts.

Every source delivers to `intake`, which passes products to the queue and records to `engine`. The engine writes each
record to its working file and gathers assembly's decisions into batches. A whole file, from backfill or a fetch, comes
to the engine through `imports`. `publishing` chooses when a batch goes to the store. Files that cannot be published
wait in `parking`, and `health` turns that and other disk trouble into problems. `sweeps` says which records `decoding`
must read, and when a sweep is announced.

The other services here are `assembling` (deadlines and the spool's room), `upkeep` (the queue), `housekeeping`
(retention), `polling`, `diskwatch` and `clock`.
"""
