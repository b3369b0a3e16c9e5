"""Completes a configuration with what the data and state directories show. It blocks, for good if their disk hangs."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from ..runtime.owner import is_home
from ..store.takeover import read_takeover
from .settings import Config


def completed_from_disk(config: Config) -> Config:
    if config.http.files == "auto" and _holds_more_than_data(config):
        config = replace(config, http=replace(config.http, files="volumes"))
    with contextlib.suppress(OSError):  # whoever opens the state directory tells of that
        if taken := read_takeover(config.state_path):
            config = replace(config, left_to_pqact=frozenset(taken.left_to_pqact))
    return config


def _holds_more_than_data(config: Config) -> bool:
    """Whether the data directory is a home directory, or has configuration in it."""
    data_dir = os.path.realpath(config.data_dir)
    settings = [config.origin.file, *(table.file for table in config.pqact)]
    settings += [broker.password_file for broker in config.mqtt]
    settings += [config.scour.file if config.scour else None, config.ldm.conf if config.ldm else None]
    places = [os.path.realpath(place) for path in settings if path for place in (path, path.parent)]
    is_ldms_home = any(os.path.exists(f"{data_dir}/etc/{name}") for name in ("ldmd.conf", "registry.xml"))
    return is_home(data_dir) or is_ldms_home or any(Path(place).is_relative_to(data_dir) for place in places)
