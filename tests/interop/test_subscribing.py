"""Subscribing to a real ldmd at full size."""

import pytest

from ldmingest.level2.stations import STATIONS
from tests.support.radar import Scan

pytestmark = pytest.mark.unidata_ldm

SITES = sorted(STATIONS)[:205]


def test_watch_takes_205_sites(launch, ldm):
    ldm.insert(*(Scan(site)[1] for site in SITES), Scan("KXXX")[1])
    ldm.serve()
    watched = launch.run("watch", ldm.address, "--sites", ",".join(SITES), "--count", "205", "--backlog", "10m")
    assert sorted(line.split("/")[1] for line in watched.stdout.splitlines()) == SITES
