"""Notices edits of an ldmd.conf that was imported once, and is no longer read. It blocks."""

import contextlib
import re
from pathlib import Path

from ...errors import ConfigError
from ...runtime.commands import own_command
from ...runtime.textfile import remembering
from ..settings import Config
from .syntax import read_entries

#: The first line of what `import-ldm` prints.
_TRANSLATED = re.compile(r"# Translated from (.*?)\.(?:\s|\Z)")


def unread_ldmd_conf(config: Config) -> str | None:
    """A warning, if it or a file that it includes is newer than the file that has taken its place."""
    file = config.origin.file
    if file is None or config.origin.ldmd_conf:
        return None
    with contextlib.suppress(OSError):
        conf = config.ldm.conf if config.ldm else _translated_from(file)
        if conf and max(path.stat().st_mtime_ns for path in _files_of(conf)) > file.stat().st_mtime_ns:
            return (
                f"{conf} has been edited, but the daemon does not read it: it was imported into {file}. "
                f"Make the change there; `{own_command('import-ldm', str(conf))}` shows how it is written"
            )
    return None


def _translated_from(file: Path) -> Path | None:
    found = _TRANSLATED.match(file.read_text(errors="replace").replace("\n# ", " ", 3))
    return Path(found[1]) if found else None


def _files_of(conf: Path) -> list[Path]:
    with remembering({}) as texts, contextlib.suppress(ConfigError):
        list(read_entries(conf))
    return [conf, *map(Path, texts)]
