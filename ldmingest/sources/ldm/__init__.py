"""Subscriptions to upstream LDMs.

`upstreams` keeps the set of them, and asks `failover` when a standby is needed. Each has a `client`, which makes
its `requests` over a `link`.
"""
