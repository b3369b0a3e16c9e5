"""What a radar says of its own state, in message 2 at the start of each volume."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from operator import attrgetter
from struct import Struct
from typing import Any

from ..runtime.buffer import Buffer

#: State, operability, transmitter power, calibration correction, build and alarms.
STATUS_FIELDS = Struct(">HH4xHh6xH8xH")
#: The names of the bits of those words, from the second on.
_STATES = ("starting up", "standby", "restarting", "operating", None, "operating off-line")
_OPERABILITIES = (
    "on-line",
    "maintenance action required",
    "maintenance action mandatory",
    "commanded shut down",
    "inoperable",
)
_ALARMS = (
    "tower/utilities",
    "pedestal",
    "transmitter",
    "receiver",
    "control",
    "communication",
    "signal processor",
)
#: Builds were counted in tenths up to this value, and are counted in hundredths since.
_LAST_IN_TENTHS = 200
_UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class Health:
    """What a radar does not report is None."""

    #: `on-line`, `maintenance action required`, `maintenance action mandatory`, `commanded shut down` or `inoperable`.
    operability: str
    #: `operating`, `starting up`, `standby`, `restarting` or `operating off-line`.
    state: str
    #: The parts of the radar that have one, such as `transmitter`.
    alarms: tuple[str, ...]
    #: Of its software.
    build: str | None
    #: The average, in watts.
    transmitter_power: int | None
    #: Of reflectivity, in dB.
    calibration_correction: float | None

    @property
    def urgency(self) -> int:
        """0 for on-line, and up to 4 for inoperable."""
        return _OPERABILITIES.index(self.operability) if self.operability in _OPERABILITIES else 0

    @property
    def concern(self) -> str:
        """What is amiss, in words. It is empty if nothing is."""
        words = [self.operability] if self.urgency else []
        words += [self.state] if self.state not in ("operating", _UNKNOWN) else []
        words += [f"{part} alarm" for part in self.alarms]
        return ", ".join(words)

    def describe(self) -> str:
        words = [self.concern or f"{self.operability}, {self.state}, no alarms"]
        words += [self.state] if self.concern and self.state == "operating" else []
        words += [f"build {self.build}"] if self.build else []
        words += [f"transmitter {self.transmitter_power:,} W"] if self.transmitter_power is not None else []
        words += [] if (db := self.calibration_correction) is None else [f"calibration correction {db:+.2f} dB"]
        return "; ".join(words)

    def to_stored(self) -> tuple[Any, ...]:
        return _stored_fields(self)

    @classmethod
    def from_stored(cls, stored: list[Any] | None) -> "Health | None":
        return cls(stored[0], stored[1], tuple(stored[2]), *stored[3:]) if stored else None


_stored_fields: Callable[[Health], tuple[Any, ...]] = attrgetter(*(each.name for each in fields(Health)))


def read_health(body: Buffer) -> Health | None:
    """None for a message that tells neither its state nor its operability."""
    if len(body) < STATUS_FIELDS.size:
        return None
    state, operability, power, correction, build, alarms = STATUS_FIELDS.unpack_from(body)
    states = _named_bits(state, _STATES)
    operabilities = _named_bits(operability, _OPERABILITIES)
    if not (states or operabilities):
        return None
    # An airport radar sends zeros for both figures. One of before 2005 has no build, and another scale of correction.
    has_figures = bool(power or correction or "operating" not in states)
    return Health(
        operabilities[-1] if operabilities else _UNKNOWN,
        states[-1] if states else _UNKNOWN,
        _named_bits(alarms, _ALARMS),
        f"{build / (100 if build > _LAST_IN_TENTHS else 10):.1f}" if build else None,
        power if has_figures else None,
        correction / 100 if has_figures and build else None,
    )


def _named_bits(word: int, names: tuple[str | None, ...]) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(names, 1) if name and word >> bit & 1)
