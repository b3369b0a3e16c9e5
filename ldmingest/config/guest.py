"""What an owner saves of its configuration, and the configuration of a guest who obeys that. Everything here blocks."""

import contextlib
import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from ..errors import ConfigError
from ..store.layout import LAYOUTS, Layout
from ..store.ledger.database import LedgerDamaged
from ..store.state import NoState, Role, SavedSettings, open_state, read_settings, state_dir_of
from .load import Loaded
from .requests import Wish, wishes_of
from .sections import Archive, Assembly, VolumeFiles
from .settings import Config

Section = TypeVar("Section", Archive, Assembly, VolumeFiles)


def tables_to_save(config: Config) -> dict[str, dict[str, Any]]:
    output = {"extras": config.output.extras, "fsync": config.output.fsync}
    queue = {"max_size": config.queue.max_size}
    return {
        "output": output,
        "assembly": asdict(config.assembly),
        "archive": asdict(config.archive),
        "queue": queue,
        "sources": {"sites": list(config.sites), "wishes": [list(wish) for wish in wishes_of(config)]},
    }


def as_it_ran(loaded: Loaded) -> tuple[Config, list[Wish]]:
    """The configuration with the radars and rules that the daemon has saved, and what that asked for."""
    config = as_guest(loaded)
    saved = read_settings(config.state_path)
    tables = saved.tables if saved else {}
    assembly = _with(loaded.config.assembly, tables.get("assembly", {}))
    if (sources := tables.get("sources")) is None:
        return replace(config, assembly=assembly), wishes_of(config)
    return replace(config, assembly=assembly, sites=tuple(sources["sites"])), [Wish(*w) for w in sources["wishes"]]


def as_guest(loaded: Loaded) -> Config:
    """The configuration with the directory's own layout and rules. Raises ConfigError if another layout is stated."""
    config = with_folders_state(loaded)
    saved = read_settings(config.state_path)
    tables = saved.tables if saved else {}
    layout = Layout(saved.layout) if saved and saved.is_daemons else _layout_in_ledger(config, saved)
    if "output.layout" in loaded.stated and layout != config.output.layout:
        cure = "start the daemon with the new one first" if saved and saved.is_daemons else "use another data directory"
        raise ConfigError(
            f"the files in {config.data_dir} have the layout {layout.name}, not {config.output.layout.name}",
            f"leave the layout out, or {cure}",
        )
    if saved and "data_dir" not in loaded.stated and "state_dir" in loaded.stated:
        config = replace(config, data_dir=Path(saved.data_dir))
    return replace(
        config,
        output=replace(_with(config.output, tables.get("output", {})), layout=layout),
        assembly=replace(_with(config.assembly, tables.get("assembly", {})), enabled=True),
        archive=config.archive if "archive" in loaded.stated else _with(config.archive, tables.get("archive", {})),
    )


def _with(section: Section, saved: dict[str, Any]) -> Section:
    known = {field.name for field in fields(section)}
    return replace(section, **{name: value for name, value in saved.items() if name in known})


def with_folders_state(loaded: Loaded) -> Config:
    """The configuration with the state directory that belongs to its data directory."""
    config = loaded.config
    if config.state_dir is not None and not _is_state_of_another_folder(loaded, config.state_dir):
        return config
    return replace(config, state_dir=state_dir_of(config.data_dir))


def _is_state_of_another_folder(loaded: Loaded, state_dir: Path) -> bool:
    """A folder that is named for this one run does not belong in the ledger that the settings name."""
    if loaded.where(("state_dir",)).startswith("--") or not loaded.where(("data_dir",)).startswith("--"):
        return False
    saved = read_settings(state_dir)
    if saved is None or not os.path.isdir(saved.data_dir):  # then it has been moved
        return False
    return saved.data_dir != os.path.realpath(loaded.config.data_dir)


def _layout_in_ledger(config: Config, saved: SavedSettings | None) -> Layout:
    """Where no daemon has saved one, the layout is that of the files. Without any, it is the guest's to choose."""
    try:
        with contextlib.closing(open_state(Role.READER, config.data_dir, config.state_path)) as state:
            row = state.store.ledger.last_begun()
    except (NoState, LedgerDamaged):
        row = None
    if row is None:
        return config.output.layout
    if saved:
        return Layout(saved.layout)
    for layout in (config.output.layout, *map(Layout, LAYOUTS)):
        if layout.may_give(row.name, row.id, row.version):
            return layout
    raise ConfigError(
        f"the files in {config.data_dir} have a layout of their own, as in {row.name}",
        "give it with --layout or LDMINGEST_OUTPUT_LAYOUT, or start the daemon once, which saves it",
    )
