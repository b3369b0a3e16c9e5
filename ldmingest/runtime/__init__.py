"""What every service shares to run in a process. It knows nothing of LDM or of radar.

Each job has one way here: `threads` to block, `hangs` to notice a call that does not return, `retry` to try again, and
`units` to read times, durations and sizes. A `service` has the life cycle, tells of itself in a `status`, and reports
trouble to `problems`.
"""
