-- For an output that asks for sweeps: of which radars and angles, as JSON. Their records are read even while it is away.
ALTER TABLE subscriptions ADD COLUMN asks TEXT;
