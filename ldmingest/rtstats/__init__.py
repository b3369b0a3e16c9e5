"""Statistics of what arrives, in the form that Unidata's collector reads from LDM's `rtstats`. It does no I/O."""
