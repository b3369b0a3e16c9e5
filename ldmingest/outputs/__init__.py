"""Where finished work is announced: commands, S3, SNS and MQTT. All are fed from the ledger's outbox.

Begin with `base`, which each kind fills in. `dispatcher` runs a `delivery` for each output, and its `line` says
whose turn is next.
"""
