"""Unidata's public archive bucket, which has whole volumes since 1991.

`catalogue` knows its names, and `download` brings one object and checks it. `search` finds what a `query` means, and
`fetch` brings that into a `folder`, leaving out what is `present`. `radars` lists the radars. All those work on any
system. `backfill` is the daemon's, and brings the `gaps` that its `planner` finds.
"""
