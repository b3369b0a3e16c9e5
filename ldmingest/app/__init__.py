"""The daemon as a whole: how its services are wired together, started, reloaded and stopped.

`daemon` makes the services and runs them for one life, until its `stop`; `watches` are those that look after the daemon
itself. `process` is around it: it takes signals, hands a new configuration to `reload`, and begins the next life
through `reexec`. `guest` is how a fetch uses a data directory on Linux, with or without a daemon on it, and
`destination` chooses that or a plain folder.
"""
