"""Records from the chunks bucket, relayed to a real ldmd."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks.unidata import FILE_ENTRY
from tests.support.buckets import FakeBucket
from tests.support.processes import files_in, free_port
from tests.support.radar import Scan

pytestmark = pytest.mark.unidata_ldm


def test_a_real_ldmd_takes_them(launch, ldm):
    # The time in the key is over an hour old, so it would not do as the time of creation.
    volume = Scan(stamp=f"{datetime.now(UTC) - timedelta(hours=2):%Y%m%d%H%M%S}")
    bucket, address = FakeBucket(), f"127.0.0.1:{free_port()}"
    try:
        bucket.put_chunks(*volume.items, written=time.time() - 5)
        config = f'[bucket]\nendpoint = "{bucket.endpoint}"\n[server]\nlisten = "{address}"\nallow = ["127.0.0.1"]'
        launch.daemon(config=config, flags=["--sites", "KTLX"]).wait_for("volume complete")
        ldm.start_ldmd(f'REQUEST NEXRAD2 ".*" {address}\nEXEC "pqact -o 3600"\n', FILE_ENTRY)
        ldm.until(lambda: list(files_in(ldm.data).values()) == [volume.whole])
    finally:
        bucket.close()
