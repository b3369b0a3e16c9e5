"""Every command and flag. These modules import nothing heavy, so that `--help` is instant."""
