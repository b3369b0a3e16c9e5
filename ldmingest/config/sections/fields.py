"""How a section declares its settings."""

from collections.abc import Callable
from dataclasses import MISSING, field
from typing import Any


def setting(read: Callable[[Any], object], default: object = MISSING) -> Any:
    return field(default=default, metadata={"read": read})


def table(kind: type, *, optional: bool = False) -> Any:
    """`[name]`. An optional one is None unless it is there."""
    return field(default_factory=(lambda: None) if optional else kind, metadata={"table": kind})


def tables(kind: type) -> Any:
    """`[[name]]`, or a single `[name]`."""
    return field(default=(), metadata={"tables": kind})
