"""The LDM-6 protocol, both ends, with no sockets and no knowledge of radar.

Begin with `session`, on which `downstream`, `upstream` and `pushing` build. `marking`, `rpc` and `messages` are the
layers of the wire.
"""
