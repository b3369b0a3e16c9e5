"""Bytes that may be a view of a larger buffer."""

Buffer = bytes | bytearray | memoryview
