"""The rules that turn records into volumes. No I/O and no clock: the caller tells the time."""
