-- What format 2 adds to the ledger of volumes.

-- Where the data directory's file system was mounted when we last saw it.
CREATE TABLE data_mount (data_dir TEXT NOT NULL, mount_point TEXT NOT NULL);
