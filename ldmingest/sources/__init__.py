"""Where products come from: LDM upstreams, pushes, inserts, standard input and the two public buckets.

Each is a service that delivers to `ingest.intake`, except that `archive` brings whole files to `ingest.imports`.
"""
