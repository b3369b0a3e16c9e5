"""The ledger: an SQLite database, and all the SQL. Everything here blocks.

`database` has the connections and the `schema`. Each other module has the queries of one job: `volumes` and their
`publication`, `losses`, the `outbox`, `retention`, the journal of `pqact`, and backfill's `gaps`. A function that takes
a `Transaction` is one step of something larger, which its caller commits.
"""
