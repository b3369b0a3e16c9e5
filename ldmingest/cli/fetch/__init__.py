"""`fetch`: past volumes from the archive bucket.

`buckets.fetch` downloads them. Here, `command` talks to the user, and `ledger` hands each file to the daemon or, with
none running, to a `standin`.
"""
