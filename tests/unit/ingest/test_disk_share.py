"""Whose growth fills a disk."""

import pytest

from ldmingest.ingest.diskwatch import lasting_rate, seconds_left
from ldmingest.store.retention import RetentionLimits


@pytest.mark.parametrize(("max_size", "ours"), [(None, 9), (200, 0), (300, 100 / 1980)])
def test_our_share_allows_for_retention(max_size, ours):
    limits = RetentionLimits(None, max_size)
    left = seconds_left(10_000, 9, 5, limits, kept=200)
    assert lasting_rate(9, left, limits, kept=200) == pytest.approx(ours)
