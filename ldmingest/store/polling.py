"""The index files that GR2Analyst and Supercell Wx poll."""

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


def site_folders(data_dir: Path) -> list[str]:
    """By their names alone, since a look into one may hang."""
    return list(filter(SITE.fullmatch, os.listdir(data_dir)))


def read_sites(data_dir: Path) -> list[str]:
    """The sites that the index files name now."""
    try:
        return re.findall(f"^Site: ({SITE.pattern})$", (data_dir / SITE_FILES[0]).read_text("latin-1"), re.MULTILINE)
    except FileNotFoundError:
        return []


def write_sites(data_dir: Path, sites: Iterable[str]) -> None:
    text = format_sites(sites)
    for name in SITE_FILES:
        _replace(data_dir / name, text)


def write_listing(store: Store, site: str) -> bool:
    """Make a site's list match its folder, and return whether there is anything to list."""
    folder = Path(store.data_dir, site)
    if sizes := list_volumes(folder):
        _replace(folder / LIST_FILE, format_listing(sizes))
        return True
    with contextlib.suppress(OSError):
        (folder / LIST_FILE).unlink()
        with store.tree_lock:
            folder.rmdir()
    return False


def _replace(path: Path, text: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        if path.read_bytes() == text.encode():
            return
    temporary = path.with_name(f".{path.name}.tmp")
    temporary.write_text(text)
    temporary.rename(path)
