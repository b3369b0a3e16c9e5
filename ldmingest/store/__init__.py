"""Everything on disk: working files, the ledger, the queue, publication, index files and retention.

`state` opens the state directory and gives a `places.Store`, through which the rest reach the `disk` and the `ledger`.
Begin with `committer`, whose six steps publish files so that no crash can spoil them: `staging` prepares each file,
`placing` moves it, and `obstacles` says why one could not be moved. At a start, `recovery` brings the working files
back to what the ledger vouches for. `events` are what the outputs are told, `retention` removes old files and rows, and
`history` reads the ledger for people. Nearly all of it blocks, so call it off the event loop.
"""
