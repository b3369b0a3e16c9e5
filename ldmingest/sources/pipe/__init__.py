"""The standard input of `ldmingest pipe`.

`input` reads it, and `service` delivers what was read. `second` is what a `pipe` does while another is still running.
"""
