"""The daemon, `fetch`, `rerun`, `insert` and Python take turns on one directory, in an order that a seed decides.

Whatever the order, and whoever is stopped or killed, the files, the rows and the deliveries come out the same.
`SEEDS=100` runs more of them.
"""

import json
import os
import random
import signal
import sys
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.archive import Volume
from tests.support.processes import eventually

STEPS = 22
FETCH = "import sys, ldmingest; list(ldmingest.fetch('KTLX', sys.argv[1], sys.argv[2], data_dir='data'))"
STREAM = """
import sys, ldmingest
try:
    for volume in ldmingest.volumes(sys.argv[1], data_dir="data", backlog="1h"):
        print(volume.path, flush=True)
except ldmingest.Error as error:
    sys.exit(str(error))
"""
CONFIG = """
output.layout = "aws"
assembly = {gap_timeout = "1h", idle_timeout = "1h"}
pqact.file = "pqact.conf"
[[command]]
run = ["sh", "-c", "echo $1 >> ../live", "sh", "{path}"]
[[command]]
run = ["bash", "-c", "echo $1 >> ../again", "bash", "{path}"]
"""


class Site:
    def __init__(self, seed, launch, upstream, archive):
        self.random = random.Random(seed)
        self.launch = launch
        self.upstream = upstream
        self.environment = archive.guard
        began = datetime.now(UTC) - timedelta(minutes=50)
        self.volumes = [Volume(f"{began + timedelta(minutes=5 * n):%Y%m%d%H%M%S}", n + 1) for n in range(9)]
        # Two are in the archive alone, and one can only be had from the feed and by insert.
        archive.store(*self.volumes[:-1])
        self.fed = self.volumes[2:]
        self.unsent = [item for volume in self.fed for item in volume.items]
        self.to_insert = [self.unsent.pop(place) for place in (-2, 4)]
        self.flags = launch.config(CONFIG + archive.settings)
        (launch.folder / "pqact.conf").write_text(
            "ANY\t^L2-BZIP2/KTLX/([0-9]+)/[0-9]+/([0-9]+)/\tFILE\tfiled/\\1.\\2\n"
        )
        self.daemon = self.stream = None
        self.fetches = []
        #: After an interruption, what was being delivered may be delivered twice.
        self.may_repeat = False
        self.is_gentle = seed % 2 == 0
        self.files_rerun = 0

    def start_daemon(self):
        if not self.daemon:
            flags = [*self.flags, "--http", "127.0.0.1:0", "--upstream", self.upstream.address]
            self.daemon = self.launch.start("run", *flags)
            self.daemon.wait_for("started")

    def end_daemon(self):
        if self.daemon and self.is_gentle:
            assert self.daemon.stop() == 0
        elif self.daemon:
            self.may_repeat = True
            self.daemon.stop(signal.SIGKILL)
        self.daemon = None

    def feed(self):
        count = self.random.randint(1, len(self.volumes[0].items) * 2)
        self.upstream.send(*self.unsent[:count])
        del self.unsent[:count]

    def insert(self):
        if self.daemon and self.to_insert:
            item = self.to_insert.pop()
            done = self.launch.run("insert", *self.flags, "-f", "NEXRAD2", "-p", item.identifier, stdin=item.data)
            assert done.returncode == 0, done.stderr

    def fetch(self, first=None, last=None):
        """It runs beside whatever comes next."""
        first = self.random.randrange(len(self.volumes)) if first is None else first
        last = min(first + self.random.randrange(3), len(self.volumes) - 1) if last is None else last
        since, until = (f"{self.volumes[n].stamp[:8]}_{self.volumes[n].stamp[8:]}" for n in (first, last))
        span = ["--sites", "KTLX", "--since", since, "--until", until]
        match self.random.choice(["configured", "bare", "python"]):
            case "configured":
                process = self.launch.start("fetch", *self.flags, *span, env=self.environment)
            case "bare":
                process = self.launch.start("fetch", "--data-dir", "data", *span, env=self.environment)
            case _:
                process = self.launch.spawn(sys.executable, "-c", FETCH, since, until, env=self.environment)
        self.fetches.append(process)

    def end_fetches(self):
        for process in self.fetches:
            if not self.is_gentle and self.random.random() < 0.5:
                self.may_repeat = True
                process.stop(signal.SIGKILL)
            else:
                assert process.popen.wait(90) == 0, process.output
        self.fetches.clear()

    def start_stream(self):
        self.end_stream()
        self.stream = self.launch.spawn(sys.executable, "-c", STREAM, self.upstream.address)

    def end_stream(self):
        if self.stream:
            self.stream.stop(signal.SIGTERM if self.is_gentle else signal.SIGKILL)
        self.stream = None

    def rerun(self):
        done = self.launch.run("rerun", *self.flags, "--since", "2h", "--output", "bash")
        assert done.returncode == 0, done.stderr
        self.files_rerun += sum(int(line.split()[1]) for line in done.stdout.splitlines() if "delivered" in line)

    def step(self):
        actions = [self.start_daemon, self.end_daemon, self.end_daemon, self.feed, self.feed, self.insert, self.rerun]
        actions += [self.fetch, self.fetch, self.end_fetches, self.start_stream, self.end_stream]
        action = self.random.choice(actions)
        print(action.__name__)
        if action == self.end_fetches:
            self.end_stream()  # a fetch that has outputs of its own waits for a stream to end
        action()
        time.sleep(self.random.random() * 0.7)

    def finish(self):
        self.end_stream()
        self.end_fetches()
        self.fetch(0, len(self.volumes) - 1)
        assert self.fetches.pop().popen.wait(90) == 0
        self.start_daemon()
        self.upstream.send(*self.unsent)
        while self.to_insert:
            self.insert()

    def deliveries(self, output):
        file = self.launch.folder / output
        return Counter(os.path.relpath(path, self.launch.data) for path in file.read_text().split())


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "4"))))
def test_every_order_ends_with_the_same_files_rows_and_deliveries(launch, upstream, archive, seed):
    site = Site(seed, launch, upstream, archive)
    site.start_daemon()
    for _ in range(STEPS):
        site.step()
    site.finish()

    names = [volume.key for volume in site.volumes]
    filed = {f"filed/{v.stamp}.{item.identifier.split('/')[4]}": item.data for v in site.fed for item in v.items}
    launch.wait_for_files({volume.key: volume.whole for volume in site.volumes} | filed)
    eventually(lambda: all(output["backlog"] == 0 for output in site.daemon.json("api/status")["outputs"]))
    eventually(lambda: sorted(site.deliveries("live")) == names)
    assert site.daemon.stop() == 0

    rows = json.loads(launch.run("volumes", *site.flags, "--json").stdout)
    assert sorted((row["path"], row["outcome"], row["size"]) for row in rows) == [
        (volume.key, "complete", len(volume.whole)) for volume in site.volumes
    ]
    assert sorted(site.deliveries("again")) == names
    if not site.may_repeat:
        assert site.deliveries("live") == Counter(names)
        assert site.deliveries("again").total() == len(names) + site.files_rerun
