"""The index files of the `gr` layout, which GR2Analyst and Supercell Wx poll."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..level2.keys import SITE
from .places import Store

LIST_FILE = "dir.list"
SITE_FILES = ("config.cfg", "grlevel2.cfg")
_VOLUME = re.compile(r"[A-Z0-9]{4}_[0-9]{8}_[0-9]{6}(-[0-9-]+)?\.ar2v")


def format_listing(sizes: Mapping[str, int]) -> str:
    # Sorted without the extension, so that `NAME-002.ar2v` follows `NAME.ar2v`.
    return "".join(f"{sizes[name]} {name}\n" for name in sorted(sizes, key=lambda n: n.removesuffix(".ar2v")))


def format_sites(sites: Iterable[str]) -> str:
    return f"ListFile: {LIST_FILE}\n" + "".join(f"Site: {site}\n" for site in sorted(sites))


def list_volumes(folder: Path) -> dict[str, int]:
    """The whole volumes in one site's folder, with their sizes."""
    sizes = {}
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if _VOLUME.fullmatch(entry.name):
                with contextlib.suppress(FileNotFoundError):
                    sizes[entry.name] = entry.stat().st_size
    return sizes


def list_sites(data_dir: Path) -> list[str]:
    """The sites that have a list."""
    return [name for name in os.listdir(data_dir) if SITE.fullmatch(name) and (data_dir / name / LIST_FILE).exists()]


def refresh(store: Store, sites: Iterable[str] | None = None) -> None:
    """Make the index files match what is on disk for these sites, or for all."""
    root = Path(store.data_dir)
    for site in filter(SITE.fullmatch, os.listdir(root)) if sites is None else sites:
        if sizes := list_volumes(root / site):
            _replace(root / site / LIST_FILE, format_listing(sizes))
        else:
            with store.tree_lock, contextlib.suppress(OSError):
                (root / site / LIST_FILE).unlink()
                (root / site).rmdir()
    text = format_sites(list_sites(root))
    for name in SITE_FILES:
        _replace(root / name, text)


def _replace(path: Path, text: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        if path.read_bytes() == text.encode():
            return
    temporary = path.with_name(f".{path.name}.tmp")
    temporary.write_text(text)
    temporary.rename(path)
