"""The LDM port: it feeds downstream LDMs from the queue, and hands hosts that push to `sources.push`.

The protocol itself, which does no I/O, is in `ldm.upstream`. A connection passes through this package in two stages.

Admission:
- `port` is the service, which listens. `server` takes the connection and answers its request. `names` finds out who the
  peer is, `access` says what it may have, and `refusals` keeps what was turned away.

Sending:
- `feeder` gives each `downstream` short turns on the event loop. In a turn it picks the products that are wanted, and
  writes them to its `outlet`. `accounts` turns its figures into status, metrics and problems.
- Products come from a `supply`. The daemon's is `queued`, which sends from the queue's files by `splicing`; `replay`
  brings one of its own.

`rtstats` reports to a collector what arrives.
"""
