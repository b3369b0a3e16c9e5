"""Whole NEXRAD Level II volumes from an LDM feed. The public API is what `__all__` names."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import (
        ArchiveItem,
        Error,
        FailedVolume,
        FetchError,
        Health,
        Kind,
        Product,
        Record,
        Refused,
        Report,
        Site,
        Stream,
        Sweep,
        Volume,
        fetch,
        inspect,
        products,
        records,
        search,
        sites,
        sweeps,
        volumes,
    )

__all__ = [
    "ArchiveItem",
    "Error",
    "FailedVolume",
    "FetchError",
    "Health",
    "Kind",
    "Product",
    "Record",
    "Refused",
    "Report",
    "Site",
    "Stream",
    "Sweep",
    "Volume",
    "fetch",
    "inspect",
    "products",
    "records",
    "search",
    "sites",
    "sweeps",
    "volumes",
]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `ldmingest --help` imports almost nothing.
    if name in __all__:
        return getattr(import_module(".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
