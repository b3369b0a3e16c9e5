"""Everything on disk: working files, the ledger, publication, index files and retention."""
