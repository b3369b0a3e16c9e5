"""The daemon as a whole: how its parts are wired together, started, reloaded and stopped.

Begin with `part`, which says what each of the `parts` must do; `node` is what they share. `daemon` runs them for one
life, from `opening` to `stop`. `service` is the process around it: it takes signals, hands a new configuration to
`reload`, and begins the next life through `reexec`. The Python API and the demo use `daemon` without `service`.
"""
