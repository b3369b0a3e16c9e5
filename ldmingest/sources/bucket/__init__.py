"""Unidata's public chunks bucket, which has the records of the last days.

`service` runs it in the daemon, and `chunks` lists and delivers records. As a source it has a `follower` for each
radar, helped by `finder`, and may take `notifications` from an `sqs` queue. Otherwise it does the `repair` of holes.
"""
