"""The ledger: an SQLite database, and all the SQL."""
