"""The LDM port: it feeds downstream LDMs from the queue, and hands hosts that push to `sources.push`.

`server` takes connections and decides by `access` what each may do. `feeder` then sends each `downstream` its
products, which come from a `supply`.
"""
