"""Reads the whole configuration again, and puts it into force or leaves everything as it was."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from ..config.ldmd.imported import unread_ldmd_conf
from ..config.load import Loaded
from ..config.settings import Config
from ..errors import ConfigError, Error, describe
from ..pqact.run.rules import load_tables
from ..runtime.log import log
from ..runtime.problems import Area
from ..runtime.service import Apply, NeedsRestart, StopStep
from ..runtime.textfile import ConfigTexts, remembering
from ..runtime.threads import in_thread
from .daemon import Daemon

_SUBJECT = "reload"


class Closed(Error):
    """The reload came too late for this life."""


@dataclass(frozen=True, slots=True)
class _Plan:
    loaded: Loaded
    texts: ConfigTexts
    changed: list[str]
    steps: list[Apply]
    #: What only a re-exec can change.
    needs_restart: list[str]
    #: Of an ldmd.conf that may have been edited in vain.
    note: str | None


class Reloader:
    def __init__(self, daemon: Daemon, read_config: Callable[[], Loaded], texts: ConfigTexts) -> None:
        #: The files in force.
        self.texts = texts
        #: Once `restart_wanted` is set, the files to start with.
        self.next_texts: ConfigTexts | None = None
        self.restart_wanted = asyncio.Event()
        self.refusal: str | None = None
        self._daemon = daemon
        self._read_config = read_config
        self._one_at_a_time = asyncio.Lock()
        self._applying = asyncio.Lock()

    @property
    def _is_closed(self) -> bool:
        return self._daemon.is_stopping or self.restart_wanted.is_set()

    async def close(self) -> None:
        """Before a stop, which must not meet services that are half changed."""
        async with self._applying:
            self._daemon.is_stopping = True

    async def reload(self) -> dict[str, Any]:
        """Raises ConfigError if the files are refused, and Closed if this life is ending."""
        async with self._one_at_a_time:
            await self._daemon.log_watch.open_file()  # even if the files are refused, since logrotate has moved it
            plan = None if self._is_closed else await self._plan_or_refuse()
            async with self._applying:
                if plan is None or self._is_closed:
                    raise Closed("the daemon is stopping or starting over; try again in a moment")
                self.refusal = None
                self._daemon.problems.clear(Area.CONFIG, _SUBJECT)
                if plan.needs_restart:
                    log.info("starting over to change the configuration", changed=", ".join(plan.needs_restart))
                    self._start_over(plan)
                else:
                    await self._apply(plan)
            return {"changed": plan.changed, "starts_over": self.restart_wanted.is_set(), "note": plan.note}

    async def _plan_or_refuse(self) -> _Plan:
        try:
            return await in_thread("reload", self._plan)
        except Exception as error:  # nothing has changed yet, so even a fault of ours need not end the daemon
            cause = describe(error) if isinstance(error, Error | OSError) else repr(error)
            self.refuse(cause)
            raise ConfigError(cause) from None

    def _start_over(self, plan: _Plan) -> None:
        self.next_texts = plan.texts
        self.restart_wanted.set()

    async def outcome(self) -> dict[str, Any]:
        """For a `reload` command that waits to hear whether the new configuration has started."""
        return {"is_starting_over": self.restart_wanted.is_set(), "refusal": self.refusal}

    def refuse(self, cause: str) -> None:
        self.refusal = cause
        log.error("reload refused; the old configuration stays in force", detail=cause, always=True)
        self._daemon.problems.report(
            Area.CONFIG,
            _SUBJECT,
            what="The configuration on disk was refused, so the old one is still in force.",
            cause=cause,
            cure="Mend the file and reload again. Until then, a restart may fail.",
        )

    def _plan(self) -> _Plan:
        services = self._daemon.services
        old = self._daemon.config
        with remembering({}) as texts:
            loaded = self._read_config()
            changed = [f.name for f in fields(Config) if getattr(old, f.name) != getattr(loaded.config, f.name)]
            in_place = {name for service in services for name in service.reloads}
            steps = []
            needs_restart = [name for name in changed if name not in in_place]
            # The sources come last, so that what a new one brings meets the new rules.
            for service in sorted(services, key=lambda service: service.stops_at is StopStep.SOURCES):
                try:
                    if step := service.prepare_reload(old, loaded.config):
                        steps.append(step)
                except NeedsRestart as reason:
                    needs_restart.append(str(reason))
            if needs_restart:
                load_tables(loaded.config)  # without a queue, no service has read them
        if needs_restart and self._daemon.pipe:
            raise ConfigError(f"`pipe` cannot change {', '.join(needs_restart)} while it runs; restart it")
        return _Plan(loaded, texts, changed, steps, needs_restart, unread_ldmd_conf(loaded.config))

    async def _apply(self, plan: _Plan) -> None:
        self._daemon.config = plan.loaded.config
        self.texts = plan.texts
        try:
            for step in plan.steps:
                plan.changed.extend(await step() or ())
        except Exception as error:  # some services have changed and some have not, so this life cannot go on
            self._daemon.failure = error
            self._start_over(plan)
            return
        for warning in filter(None, [*plan.loaded.warnings, plan.note]):
            log.warning("configuration", detail=warning, always=True)
        log.info("reloaded", changed=", ".join(plan.changed) or None)
