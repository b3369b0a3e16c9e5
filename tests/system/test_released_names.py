"""What each release offered to programs still works. tests/data/released lists it, as read from that release.

To record this one: RECORD_RELEASE=1 pytest tests/system/test_released_names.py -k record
"""

import argparse
import dataclasses
import inspect
import json
import os

import pytest

import ldmingest
from ldmingest.cli.parser import build_parser
from ldmingest.config.load import environment_names
from ldmingest.config.settings import Config
from tests.support.paths import DATA
from tests.support.processes import eventually
from tests.support.radar import Scan

RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted((DATA / "released").glob("*.json"))}
JSON_ROUTES = ["api/status", "api/volumes", "api/volumes?lost", "api/radars/KTLX", "api/stations"]
OTHER_ROUTES = ["", "metrics", "healthz", "readyz", "data/", "data/KTLX/20260101154351.raw", "polling/"]
OTHER_ROUTES += ["polling/config.cfg", "polling/KTLX/dir.list", "polling/KTLX/KTLX_20260101_154351.ar2v"]


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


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


def flags_by_command():
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: sorted(flag for action in command._actions for flag in action.option_strings)
        for name, command in commands.choices.items()
    }


def members_of(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return [name for name in (*getattr(kind, "_fields", ()), *vars(kind)) if not name.startswith("_")]


def names_of(node):
    return {
        "metrics": {sample.name: sorted(sample.labels) for sample in node.samples()},
        "json": {route: sorted(set(json_names(node.json(route)))) for route in JSON_ROUTES},
        "routes": [route for route in OTHER_ROUTES if node.get(route)[0] == 200],
    }


if os.environ.get("RECORD_RELEASE"):

    def test_record(whole_node):
        public = {name: getattr(ldmingest, name) for name in ldmingest.__all__}
        functions = {name: each for name, each in public.items() if inspect.isfunction(each)}
        names = {
            "flags": flags_by_command(),
            "keys": list(setting_names(Config)),
            "variables": sorted(environment_names()),
            "functions": {name: list(inspect.signature(each).parameters) for name, each in functions.items()},
            "classes": {name: members_of(each) for name, each in public.items() if name not in functions},
            "node": names_of(whole_node),
        }
        assert names["node"]["routes"] == OTHER_ROUTES
        with (DATA / f"released/{ldmingest.__version__}.json").open("x") as file:
            print(json.dumps(names, indent=1), file=file)


def test_commands_and_flags(released):
    now = flags_by_command()
    for name, flags in released["flags"].items():
        assert set(flags) <= set(now[name])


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


def test_metrics_routes_and_status_fields_of_a_whole_node(whole_node):
    now = names_of(whole_node)
    for then in (release["node"] for version, release in RELEASES.items() if version != "1.0.0"):
        assert {name: now["metrics"].get(name) for name in then["metrics"]} == then["metrics"]
        assert set(then["routes"]) <= set(now["routes"])
        for route, names in then["json"].items():
            assert set(names) - set(now["json"][route]) == set(), route


def test_metrics_routes_and_log_fields_of_the_first_release(launch, upstream):
    released = RELEASES["1.0.0"]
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
