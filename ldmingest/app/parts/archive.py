"""Backfill from the archive bucket."""

from ..part import Part


class ArchivePart(Part):
    pass
