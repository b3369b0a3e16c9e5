"""What all commands share: flags, help, completion, and finding the service's configuration."""

import re
import shlex
import socket
import subprocess
from argparse import _SubParsersAction
from dataclasses import fields

import pytest

from ldmingest.cli import installed
from ldmingest.cli.explanations import EXAMPLES
from ldmingest.cli.loading import load_config
from ldmingest.cli.parser import build_parser
from ldmingest.cli.unit import closed_to_service
from ldmingest.config import values
from ldmingest.config.load import load
from ldmingest.config.settings import Config
from tests.support.paths import ROOT
from tests.support.processes import eventually, free_port

COMMANDS = next(action for action in build_parser()._actions if isinstance(action, _SubParsersAction)).choices


def test_site_and_sites_are_one_flag_everywhere():
    having = {name for name, command in COMMANDS.items() if {"--site", "--sites"} & set(command._option_string_actions)}
    assert having >= {"run", "pipe", "check", "watch", "volumes", "fetch", "rerun"}
    for name in having:
        needed = {"watch": ["host"], "fetch": ["--since", "2h"], "rerun": ["--since", "2h"]}.get(name, [])
        assert COMMANDS[name].parse_args([*needed, "--site", "KTLX", "--sites", "A,B"]).sites == ["KTLX", "A,B"]


def test_help_explains_every_flag_and_word_within_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for name, command in COMMANDS.items():
        assert all(action.help for action in command._actions), name
        assert max(map(len, command.format_help().splitlines())) <= 80, name
    assert re.search(r"(?m)^  LDM +Unidata's", COMMANDS["ping"].format_help())
    assert "  pqact " not in COMMANDS["ping"].format_help()


def test_the_examples_in_the_help_parse(capsys):
    for _, example in (pair for pairs in EXAMPLES.values() for pair in pairs if "--help" not in pair[1]):
        assert build_parser().parse_args(shlex.split(example.split(">")[0])).command == example.split()[0]
    with pytest.raises(SystemExit):
        build_parser().parse_args(["stauts"])
    assert "did you mean 'status'?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("typed", "offered"), [("vol", "volumes"), ("volumes --par", "--partial"), ("check -c my", "my.toml")]
)
def test_bash_completes(launch, program, typed, offered):
    (launch.folder / "my.toml").touch()
    script = launch.run("completion", "bash").stdout
    script += f"COMP_WORDS=(ldmingest {typed}); COMP_CWORD={len(typed.split())}; _shtab_ldmingest; echo $COMPREPLY"
    done = subprocess.run([program("bash"), "-c", script], cwd=launch.folder, capture_output=True, check=True)
    assert done.stdout.decode().strip() == offered


@pytest.fixture
def used(tmp_path, monkeypatch, capsys):
    """Runs a command line as far as its configuration, and says whether the service's file was used."""
    (file := tmp_path / "service.toml").write_text('data_dir = "service"\n[http]\nlisten = "127.0.0.1:1"\n')
    monkeypatch.setattr(installed, "SERVICE_CONFIG", file)
    monkeypatch.setattr(values, "HTTP_PORT", free_port())
    monkeypatch.chdir(tmp_path)

    def used(line):
        config = load_config(build_parser().parse_args(line.split())).config
        was_said = f"using {file}" in capsys.readouterr().err
        assert was_said == (config.data_dir == tmp_path / "service")
        return was_said

    return used


def test_commands_find_the_services_file(used):
    for line in ("status", "volumes", "check", "reload", "queue", "insert", "rerun --since 1h", "fetch --since 1h"):
        assert used(line), line
        assert not used(f"{line} --data-dir elsewhere"), line
    assert not any(map(used, ["run", "pipe", "demo", "check --pqact file", "status --http 127.0.0.1:2"]))


def test_what_worked_without_the_services_file_goes_on(used, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", values.HTTP_PORT)):
        assert not used("status")
    (tmp_path / "data/.ldmingest").mkdir(parents=True)
    assert (used("volumes"), used("check")) == (False, True)
    monkeypatch.setenv("LDMINGEST_UPSTREAM", "host")
    assert not used("check")


def test_reload_fails_if_the_new_life_cannot_start_and_status_survives_a_mistake(launch, upstream):
    file = launch.folder / "own.toml"
    good = f'[[upstream]]\naddress = "{upstream.address}"\nname = "Météo"\n[http]\nlisten = "127.0.0.1:{free_port()}"\n'
    file.write_text(good)
    daemon = launch.start("run", "-c", file)
    assert daemon.wait_for("upstream connected")["upstream"] == "Météo"
    eventually(lambda: daemon.metric("upstream_connected", upstream="Météo"))
    file.write_text(f'{good}[output]\nlayout = "aws"\n[server]\nlisten = "{upstream.address}"\nallow = ["127.0.0.1"]\n')
    refused = launch.run("reload", "-c", file)
    assert refused.returncode == 2 and "gone back" in refused.stderr
    file.write_text(f"{good}mistake = 1\n")
    assert "Météo" in launch.run("status", "-c", file).stdout


@pytest.mark.parametrize(
    ("folder", "changes", "cure"),
    [
        ("/var/lib/ldmingest/more", {}, None),
        ("/srv/radar", {}, "ReadWritePaths=/srv/radar"),
        ("/srv/radar/a", {"ReadWritePaths": "/a -/srv/radar"}, None),
        ("/home/a", {"ReadWritePaths": "/home/a"}, "ProtectHome=read-only"),
        ("/var/tmp/a", {}, "emptied at each stop"),
        ("/usr/a", {"ReadWritePaths": "/usr/a", "User": "4242"}, "install -d -o 4242 /usr/a"),
    ],
)
def test_check_knows_the_sandbox(folder, changes, cure):
    unit = {"ProtectSystem": "strict", "ProtectHome": "yes", "PrivateTmp": "yes", "StateDirectory": "ldmingest"}
    found = list(closed_to_service(load(None, {"LDMINGEST_DATA_DIR": folder}).config, unit | changes))
    assert [cure in warning for warning in found] == [True] * bool(cure)


@pytest.mark.parametrize("name", ["config/ldmingest.toml", "config/docker/ldmingest.toml"])
def test_the_samples_load_with_every_line_enabled(tmp_path, name):
    (file := tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", (ROOT / name).read_text()))
    loaded = load(file, {})
    assert loaded.warnings == []
    every = {field.name for field in fields(Config) if field.metadata}
    assert loaded.stated >= ({"upstream"} if "docker" in name else every)
