"""Configuration: the settings, and reading them from TOML, the environment, flags and ldmd.conf.

`settings` and `sections` list the settings, and `load` reads them. `guest` lays over them what a daemon has saved.
"""
