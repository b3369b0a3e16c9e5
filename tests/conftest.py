import contextlib
import os
import shutil
from pathlib import Path

import pytest

from .support.archive import archive  # noqa: F401 - a fixture
from .support.buckets import FakeBucket
from .support.faults import Faults
from .support.node import whole_node  # noqa: F401 - a fixture
from .support.processes import Launcher
from .support.skips import summarise
from .support.upstream import Upstream


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In CI a skip is a failure, unless the test needs an installed Unidata LDM."""
    report = yield
    if report.skipped and os.environ.get("TESTS_MUST_RUN") and not item.get_closest_marker("unidata_ldm"):
        report.outcome = "failed"
        report.longrepr = f"skipped where every test must run: {report.longrepr}"
    return report


def pytest_terminal_summary(terminalreporter):
    if lines := summarise(terminalreporter.stats.get("skipped", ())):
        terminalreporter.section("what was skipped, and how to get it")
        terminalreporter.line("\n".join(lines))


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("LDMINGEST_REFERENCE")
    if not folder:
        pytest.skip("needs the recorded LDM traffic and real volumes: set LDMINGEST_REFERENCE to their folder")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def real_volumes(reference):
    volumes = sorted((reference / "data/volumes").iterdir())
    assert len(volumes) == 6
    return volumes


@pytest.fixture(scope="session")
def program():
    def find(name):
        return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or pytest.skip(f"needs the program {name}")

    return find


@pytest.fixture
def launch(tmp_path):
    launcher = Launcher(tmp_path)
    yield launcher
    launcher.close()


@pytest.fixture
def upstreams():
    made = []

    def make(**options):
        made.append(Upstream(**options))
        return made[-1]

    yield make
    for server in made:
        server.close()


@pytest.fixture
def upstream(upstreams):
    return upstreams()


@pytest.fixture
def faults(tmp_path):
    return Faults(tmp_path)


@pytest.fixture
def bucket():
    with contextlib.closing(FakeBucket()) as made:
        yield made


@pytest.fixture
def in_own_folder(tmp_path, monkeypatch):
    """For a test that calls the Python API in its own process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "*")
