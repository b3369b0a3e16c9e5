"""Reads the whole configuration again, and puts it into force or leaves everything as it was."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from ..config.load import Loaded
from ..config.settings import Config
from ..errors import ConfigError, Error, describe
from ..runtime.log import log
from ..runtime.problems import Area
from ..runtime.textfile import ConfigTexts, remembering
from .node import Node
from .part import Apply, NeedsRestart

_SUBJECT = "reload"


@dataclass(frozen=True, slots=True)
class _Plan:
    loaded: Loaded
    texts: ConfigTexts
    changed: list[str]
    steps: list[Apply]
    #: What only a re-exec can change.
    needs_restart: list[str]


class Reloader:
    def __init__(self, node: Node, read_config: Callable[[], Loaded], texts: ConfigTexts) -> None:
        #: The files in force.
        self.texts = texts
        #: Once `restart_wanted` is set, the files to start with.
        self.next_texts: ConfigTexts | None = None
        self.restart_wanted = asyncio.Event()
        self.refusal: str | None = None
        self._node = node
        self._read_config = read_config
        self._one_at_a_time = asyncio.Lock()

    async def reload(self) -> dict[str, Any]:
        """Raises ConfigError if the files are refused."""
        async with self._one_at_a_time:
            if self._node.is_stopping or self.restart_wanted.is_set():
                raise Error("the daemon is stopping or starting over; try again in a moment")
            try:
                plan = await asyncio.to_thread(self._plan)
            except (Error, OSError) as error:
                self.refuse(describe(error))
                raise ConfigError(describe(error)) from None
            self.refusal = None
            self._node.problems.clear(Area.CONFIG, _SUBJECT)
            if plan.needs_restart:
                log.info("starting over to change the configuration", changed=", ".join(plan.needs_restart))
                self.next_texts = plan.texts
                self.restart_wanted.set()
            elif not self._node.is_stopping:
                await self._apply(plan)
            return {"changed": plan.changed, "starts_over": bool(plan.needs_restart)}

    async def outcome(self) -> dict[str, Any]:
        """For a `reload` command that waits to hear whether the new configuration has started."""
        return {"is_starting_over": self.restart_wanted.is_set(), "refusal": self.refusal}

    def refuse(self, cause: str) -> None:
        self.refusal = cause
        log.error("reload refused; the old configuration stays in force", detail=cause, always=True)
        self._node.problems.report(
            Area.CONFIG,
            _SUBJECT,
            what="The configuration on disk was refused, so the old one is still in force.",
            cause=cause,
            cure="Mend the file and reload again. Until then, a restart may fail.",
        )

    def _plan(self) -> _Plan:
        parts, old = self._node.parts, self._node.config
        with remembering({}) as texts:
            loaded = self._read_config()
            changed = [f.name for f in fields(Config) if getattr(old, f.name) != getattr(loaded.config, f.name)]
            in_place = {name for part in parts for name in part.reloads} - {n for part in parts for n in part.fixed}
            steps, needs_restart = [], [name for name in changed if name not in in_place]
            for part in parts:
                try:
                    if step := part.prepare_reload(loaded.config):
                        steps.append(step)
                except NeedsRestart as reason:
                    needs_restart.append(str(reason))
        if needs_restart and self._node.pipe:
            raise ConfigError(f"`pipe` cannot change {', '.join(needs_restart)} while it runs; restart it")
        return _Plan(loaded, texts, changed, steps, needs_restart)

    async def _apply(self, plan: _Plan) -> None:
        self._node.config, self.texts = plan.loaded.config, plan.texts
        for step in plan.steps:
            await step()
        for warning in plan.loaded.warnings:
            log.warning("configuration", detail=warning, always=True)
        log.info("reloaded", changed=", ".join(plan.changed) or None)
