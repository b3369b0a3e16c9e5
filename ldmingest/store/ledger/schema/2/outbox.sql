-- What format 2 adds to the outbox.

-- A digest of each of the output's settings, by which it is known again after an edit.
ALTER TABLE cursors ADD COLUMN settings TEXT;
-- The kinds of event that each output wants, and whether it reads the file to deliver one.
CREATE TABLE subscriptions (kind TEXT, output TEXT, reads_file INTEGER NOT NULL, PRIMARY KEY (kind, output));
CREATE INDEX outbox_by_kind ON outbox (kind, sequence);
