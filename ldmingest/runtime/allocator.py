"""Keeps the C library from holding on to memory that we have freed."""

import ctypes

_MMAP_THRESHOLD, _ARENA_MAX = -3, -8  # parameters of glibc's mallopt


def keep_heap_small() -> None:
    """Left alone, glibc gives each thread a heap of its own, and moves ever larger blocks into those heaps."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_THRESHOLD, 256 << 10)
