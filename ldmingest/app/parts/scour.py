"""Cleans what pqact has written."""

from ..part import Part


class ScourPart(Part):
    pass
