"""The commands of a move from LDM.

`import_ldm` translates a site's files. `survey` says what is left, for it and for `check`, and `calls` finds where
scripts and cron jobs run LDM's programs.

`take_over` and `hand_back` make the `switch` each way. They work on a `stopped` LDM and on the `places` that its
programs save. `pending` says what its tables had left to do, `copying` makes its queue ours, and `finishing` does that
work.
"""
