"""The product queue."""

from ..part import Part


class QueuePart(Part):
    pass
