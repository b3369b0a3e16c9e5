"""Watches the wall clock."""

from ..part import Part


class ClockPart(Part):
    pass
