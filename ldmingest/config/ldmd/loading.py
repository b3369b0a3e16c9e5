"""Lays an ldmd.conf over the rest of the configuration, and keeps volumes out of LDM's home."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from pathlib import Path

from ...errors import Error
from ...ldm.feedtypes import NEXRAD2
from ...runtime.address import LDM_PORT
from ...store.queue import FOLDER as QUEUE_FOLDER
from ...store.state import NoState, Role, open_state, read_settings
from ..load import Loaded, Override, load
from ..settings import Config
from ..tomlfile import read_toml
from .translation import Translation, translate

#: Whoever gives one of these has thought about volumes.
_ABOUT_VOLUMES = frozenset(
    ["sites", "assembly", "output", "retention", "command", "s3", "sns", "mqtt", "bucket", "archive"]
)
_USUAL_LISTEN = f"0.0.0.0:{LDM_PORT}"
_CHOICES = "set [retention] max_age or max_size, or give data_dir a place of its own as docs/migrating.md shows"


class HomeGuard(Enum):
    """What is done where every radar would be assembled into LDM's home, with nothing ever removed."""

    NOT_NEEDED = auto()
    ASSEMBLY_OFF = auto()
    WARNING_ONLY = auto()


def load_with_ldmd_conf(
    ldmd_conf: Path, file: Path | None, environment: Mapping[str, str], flags: list[Override]
) -> Loaded:
    translation = translate(ldmd_conf)
    origin = str(ldmd_conf.absolute())
    overrides = [*_overrides(translation, origin), *flags]
    loaded = load(file, environment, overrides)
    keeps_default_queue = loaded.where(("queue", "max_size")) == origin and _has_run_with_default_queue(loaded.config)
    if keeps_default_queue:
        overrides = [override for override in overrides if override.key != ("queue", "max_size")]
        loaded = load(file, environment, overrides)
    guard = HomeGuard.NOT_NEEDED
    if loaded.where(("data_dir",)) == origin:
        guard = home_guard(translation, loaded.config, loaded.stated)
    if guard is HomeGuard.ASSEMBLY_OFF:
        loaded = load(file, environment, [*overrides, Override(("assembly", "enabled"), False, origin)])
    if guard is not HomeGuard.NOT_NEEDED:
        loaded.warnings.append(explain(guard, loaded.config.data_dir))
    if keeps_default_queue:
        loaded.warnings.append(
            "the queue keeps the default size that it has had, since a smaller one would drop products; "
            f'for that of LDM, set max_size = "{translation.queue["max_size"]}" under [queue]'
        )
    if file:
        loaded.warnings.extend(_displaced_settings(file, translation))
    loaded.warnings.extend(translation.notes)
    return loaded


def _displaced_settings(file: Path, translation: Translation) -> Iterator[str]:
    """Where both files speak of `[server]`, this names what one of them loses to the other."""
    document, lines = read_toml(file)
    server = document.get("server")
    if not isinstance(server, dict) or not (translation.accept_rules or translation.allow_rules):
        return
    if translation.accept_rules:
        keys = ["accept", "rule", "allow", "allow_rule"]
        cause = "has ACCEPT lines, and so replaces all of [server]"
    else:
        keys = ["allow_rule"]
        cause = "has ALLOW lines, which replace it"
        for key, value in translation.server.items():
            if key not in server and value != _USUAL_LISTEN:
                where = f"{file}:{lines.get(('server',), 1)}"
                yield f"{where}: because of this [server], the registry's {key} = {json.dumps(value)} is ignored"
    for key in keys:
        if key in server:
            line = lines.get(("server", key)) or lines.get(("server", key, 0), 1)
            yield f"{file}:{line}: server.{key} is ignored, because the ldmd.conf {cause}; put the rule there"


def _overrides(translation: Translation, origin: str) -> list[Override]:
    """Requests, pqacts and ACCEPT lines replace the TOML file's. The rest gives way to it."""
    replacing = ("upstream", "pqact", "server") if translation.accept_rules else ("upstream", "pqact")
    document = translation.document() | ({"data_dir": str(translation.data_dir)} if translation.data_dir else {})
    queue = translation.queue if document.pop("queue", None) else {}
    document["ldm"] = {"conf": origin}
    overrides = [Override((name,), value, origin, name not in replacing) for name, value in document.items()]
    overrides += [Override(("queue", key), value, origin, is_fallback=True) for key, value in queue.items()]
    if translation.allow_rules:
        overrides.append(Override(("server", "allow_rule"), translation.allow_rules, origin))
    return overrides


def home_guard(translation: Translation, config: Config, stated: frozenset[str]) -> HomeGuard:
    feeds = [upstream.feed for upstream in config.upstream]
    feeds += [rule.feed for rule in config.server.rule] if config.server else []
    is_unbounded = config.assembly.enabled and not config.sites and not config.retention.is_on
    if not (translation.data_dir_is_home and is_unbounded and any(feed & NEXRAD2 for feed in feeds)):
        return HomeGuard.NOT_NEEDED
    return HomeGuard.WARNING_ONLY if stated & _ABOUT_VOLUMES or _has_assembled(config) else HomeGuard.ASSEMBLY_OFF


def explain(guard: HomeGuard, home: Path) -> str:
    if guard is HomeGuard.ASSEMBLY_OFF:
        return (
            f"assembly is off, because every radar's volumes would pile up in LDM's home ({home}) with no retention; "
            f"to have volumes, {_CHOICES}"
        )
    return f"every radar is assembled into LDM's home ({home}) with no retention, so its disk will fill; {_CHOICES}"


def _has_run_with_default_queue(config: Config) -> bool:
    """As every state directory has that release 1.1.0 ran from an ldmd.conf."""
    try:
        saved = read_settings(config.state_path)
    except OSError:
        return False
    had_size = saved is not None and saved.tables.get("queue", {}).get("max_size")
    return not had_size and os.path.isdir(config.state_path / QUEUE_FOLDER)


def _has_assembled(config: Config) -> bool:
    """Then someone may rely on the volumes. In doubt, the answer is yes."""
    try:
        with contextlib.closing(open_state(Role.READER, config.data_dir, config.state_path)) as state:
            return state.store.ledger.has_assembled()
    except NoState:
        return False
    except (Error, OSError):
        return True
