"""What each release offered to programs still works. tests/data/released lists it, as read from that release."""

import argparse
import dataclasses
import inspect
import json

import pytest

import ldmingest
from ldmingest.cli.parser import build_parser
from ldmingest.config.load import environment_names
from ldmingest.config.settings import Config
from tests.support.paths import DATA
from tests.support.processes import eventually
from tests.support.radar import Scan


@pytest.fixture(params=sorted((DATA / "released").glob("*.json")), ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text())


def setting_names(section, prefix=""):
    for field in dataclasses.fields(section):
        inner = field.metadata.get("table") or field.metadata.get("tables")
        yield from setting_names(inner, f"{prefix}{field.name}.") if inner else [prefix + field.name]


def json_names(value, prefix=""):
    if isinstance(value, dict):
        for name, inner in value.items():
            yield prefix + name
            yield from json_names(inner, f"{prefix}{name}.")
    elif isinstance(value, list):
        for inner in value:
            yield from json_names(inner, prefix)


def test_commands_and_flags(released):
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, flags in released["flags"].items():
        assert set(flags) <= {flag for action in commands.choices[name]._actions for flag in action.option_strings}


def test_keys_and_variables(released):
    assert set(released["keys"]) <= set(setting_names(Config))
    assert set(released["variables"]) <= set(environment_names())


def test_python_names(released):
    for name, parameters in released["functions"].items():
        now = list(inspect.signature(getattr(ldmingest, name)).parameters)
        assert (now[0], set(parameters) <= set(now)) == (parameters[0], True)
    for name, members in released["classes"].items():
        kind = getattr(ldmingest, name)
        if dataclasses.is_dataclass(kind):
            assert [field.name for field in dataclasses.fields(kind)][: len(members)] == members
        else:
            assert all(hasattr(kind, member) for member in members)


def test_metrics_routes_and_log_fields(released, launch, upstream):
    upstream.send(*Scan().items, *Scan(stamp="20260101154900", number=155).without(3))
    (launch.folder / "p.conf").write_text("ANY\t.*\tNOOP\n")
    config = '[assembly]\ngap_timeout = 0.2\n[pqact]\nfile = "p.conf"\n[[command]]\nrun = ["true"]'
    daemon = launch.daemon(upstream, config=config)
    daemon.wait_for("volume partial")
    eventually(lambda: len(daemon.json("api/volumes")) == 2)
    metrics = {sample.name: sorted(sample.labels) for sample in daemon.samples()}
    assert {name: metrics.get(name) for name in released["metrics"]} == released["metrics"]
    assert {route: daemon.get(route)[0] for route in released["routes"]} == dict.fromkeys(released["routes"], 200)
    for route, names in released["json"].items():
        assert set(names) <= set(json_names(daemon.json(route)))
    for event, names in released["log"].items():
        assert set(names) <= set(daemon.lines(event)[0])
