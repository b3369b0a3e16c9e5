import os

import pytest

from ldmingest.config.load import load
from ldmingest.outputs.build import build_outputs
from ldmingest.store.events import EventKind, VolumeEvent
from ldmingest.store.state import Role, open_state
from tests.support.processes import ENVIRONMENT
from tests.support.radar import Scan
from tests.support.rig import record_of


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    """That of the system tests: made-up credentials, no search for others, and no proxy."""
    for name in [name for name in os.environ if name not in ENVIRONMENT or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name in (name for name in ENVIRONMENT if name.startswith("AWS_")):
        monkeypatch.setenv(name, ENVIRONMENT[name])


@pytest.fixture
def store(tmp_path):
    (tmp_path / "data").mkdir()
    state = open_state(Role.OWNER, tmp_path / "data", tmp_path / "state", sync=False)
    yield state.store
    state.close()


@pytest.fixture
def event(store, tmp_path):
    """That of a volume whose file is in the data directory."""
    scan = Scan()
    (tmp_path / "data/KTLX").mkdir()
    (tmp_path / "data" / scan.name).write_bytes(scan.whole)
    return VolumeEvent(EventKind.COMPLETE, record_of(scan[1]).key.volume, "V06", scan.name, len(scan.whole))


@pytest.fixture
def build(tmp_path):
    def build(text):
        (tmp_path / "config.toml").write_text(text)
        return build_outputs(load(tmp_path / "config.toml", {}).config)

    return build
