-- What format 2 adds for retention.

-- When a file of ours was first found missing, in the clock's steady time. It is cleared if the file comes back.
ALTER TABLE volumes ADD COLUMN absent_since REAL;
DROP INDEX volumes_kept;
CREATE INDEX volumes_kept ON volumes (finished, size) WHERE custody = 'ours' AND absent_since IS NULL;
