"""Chooses how a fetch uses its folder. The daemon's parts are imported only on Linux."""

from collections.abc import Callable

from ..config.load import Loaded
from ..runtime import system
from ..sources.archive.folder import Destination, PlainFolder


def destination_for(loaded: Loaded, warn: Callable[[str], None]) -> Destination:
    """It blocks. Raises ConfigError, as for a layout that the directory does not have."""
    config = loaded.config
    if system.IS_LINUX:
        from .guest import Guest

        return Guest(loaded, warn)
    if config.command or config.s3 or config.sns or config.mqtt:
        system.require_linux("a fetch with outputs")
    return PlainFolder(config)
