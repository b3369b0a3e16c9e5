"""The rules that turn records into volumes. No I/O and no clock: the caller tells the time.

`assembler` holds the rules. It changes the stage of each `volume`, whose `index` says which records are held, and it
asks `radars` how a volume stands among the others of its radar. It only decides: `ingest.engine` writes the records and
has `store` carry out each decision.
"""
