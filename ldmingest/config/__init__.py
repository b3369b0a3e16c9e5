"""Configuration: the settings, and reading them from TOML, the environment, flags and ldmd.conf."""
