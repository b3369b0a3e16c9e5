"""Unidata's public archive bucket, which has whole volumes since 1991.

`catalogue` knows its names, and `download` brings one object and checks it. `fetch` does that for a span of time,
leaving out what is `present`. `backfill` does it for the `gaps` that its `planner` finds.
"""
