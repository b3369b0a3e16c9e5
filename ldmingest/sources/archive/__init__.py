"""Unidata's two public buckets: one with whole volumes since 1991, and one with the records of the last days.

`s3` reads either, anonymously and at the rate that `pace` allows. `sqs` and `notices` read the announcements of new
records; what follows those records live is in `sources`.

The rest serves the archive. `catalogue` knows its names, and `download` brings one object and checks it. `fetch` does
that for a span of time, into a `destination`. `backfill` does it for the `gaps` that its `planner` finds.
`handover` passes a checked file to the store.
"""
