"""The tables of the configuration file: each setting, its default and how it is read."""
