"""Reports to an rtstats collector."""

from ..part import Part


class RtstatsPart(Part):
    pass
