"""Settings from the file, the environment and flags, and what each command says to wrong input."""

import codecs
import re
import sys
from dataclasses import fields

import pytest

from ldmingest.config import settings
from ldmingest.config.ldmd import translate
from ldmingest.config.load import Override, load
from ldmingest.errors import ConfigError, describe
from ldmingest.pqact.language.conf import read_conf
from tests.support.paths import ROOT
from tests.support.processes import free_port
from tests.support.radar import Scan


def loaded(folder, text, environment=None, flags=None):
    (folder / "c.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load(folder / "c.toml", environment or {}, flags)


def test_flags_beat_the_environment_which_beats_the_file(tmp_path):
    text = 'data_dir = "here"\nsites = ["KAAA"]\n[[upstream]]\naddress = "file"\n[assembly]\ngap_timeout = "1m30s"'
    config = loaded(tmp_path, text).config
    assert (config.data_dir, config.state_path) == (tmp_path / "here", tmp_path / "here/.ldmingest")
    assert (config.upstream[0].address, config.assembly.gap_timeout) == (("file", 388), 90)
    environment = {"LDMINGEST_SITES": "kbbb", "LDMINGEST_UPSTREAM": "a:1,[::1]:2", "LDMINGEST_UPSTREAM_BACKLOG": "5m"}
    config = loaded(tmp_path, text, environment | {"LDMINGEST_DATA_DIR": ""}).config
    assert (config.sites, config.data_dir) == (("KBBB",), tmp_path / "here")
    assert [(u.address, u.backlog) for u in config.upstream] == [(("a", 1), 300), (("::1", 2), 300)]
    assert loaded(tmp_path, text, environment, [Override(("sites",), "KCCC", "--sites")]).config.sites == ("KCCC",)
    assert "did you mean LDMINGEST_SITES" in loaded(tmp_path, text, {"LDMINGEST_SITE": "KTLX"}).warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('data_dri = "x"', "1: unknown key 'data_dri'; did you mean 'data_dir'?"),
        ('[assembly]\n\nlayout = "gr"', "3: unknown key 'layout' in [assembly]; it belongs under [output]"),
        ('[assembly]\ngap_timeout = "soon"', "2: gap_timeout: 'soon' is not a duration"),
        ("[assembly]\ngap_timeout = -1", "2: gap_timeout: -1 is not a duration"),
        ('[retention]\nmax_size = "5 parsecs"', "2: max_size: '5 parsecs' is not a size"),
        ('[retention]\nmax_age = "3M"', "could be minutes or months"),
        ('[http]\nlisten = "9388"', "2: listen: '9388' is only a port"),
        ('[output]\nlayout = "{site}/{time}"', "the time and its format"),
        ('sites = ["TLX"]', "1: sites: 'TLX' is not a radar"),
        ("data_dir = /srv/radar", "text needs quotes"),
        ("data_dir = \u201cx\u201d", "typographic quotes"),
        ('[[upstream]]\naddress = "a"\n[[upstream]]\nmode = "primary"', "3: upstream needs the key address"),
        ('[[upstream]]\naddress = "a:99999"', "2: address:"),
        ('[[upstream]]\naddress = "a"\npattern = "(?i)ktlx"', "3: pattern:"),
        ('[output]\nlayout = "../{time:%Y}"', "2: layout: the template gives"),
        ('[output]\nlayout = "{site.__class__}{time}"', "2: layout: a template has no field"),
        ('state_dir = "."', "1: state_dir must not be"),
        ("[server]", "1: server: lists no host"),
        ("[bucket]", "1: the bucket as a source needs a list of radars"),
        ('[[command]]\nrun = "decode {path}"', "2: run: must be a list"),
        ('[[command]]\nrun = ["decode", "--in={path}"]', "whole argument"),
        ('[[command]]\nrun = ["x"]\nlowest = true', "lowest and partial_sweeps choose among sweeps"),
        ('[[s3]]\nbucket = "abc"\nendpoint = "http://me:secret@host"', "3: endpoint: must be"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, text, words):
    with pytest.raises(ConfigError, match=r"c\.toml:\d") as raised:
        loaded(tmp_path, text)
    assert words in str(raised.value)
    assert "secret" not in str(raised.value)


SAVED = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "Latin-1": lambda text: text.encode("latin-1"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(tmp_path, save):
    assert loaded(tmp_path, save('sites = ["ktlx"]\n# Météo\n')).config.sites == ("KTLX",)
    (tmp_path / "conf").write_bytes(save('REQUEST CRAFT\n\t".*" host\n# Météo\n'))
    assert translate(tmp_path / "conf").upstream[0]["address"] == "host"
    (tmp_path / "conf").write_bytes(save("CRAFT\t^L2\n# Météo\n\tFILE\tname\n"))
    assert [(e.pattern.text, e.arguments.text) for e in read_conf(tmp_path / "conf").entries] == [("^L2", "name")]


def test_a_value_that_is_not_utf8_is_not_guessed(tmp_path):
    with pytest.raises(ConfigError, match=":2: a value is not valid UTF-8"):
        loaded(tmp_path, '# Météo\ndata_dir = "météo"'.encode("latin-1"))


def test_the_sample_loads_as_it_is_and_with_every_line_enabled(tmp_path):
    sample = (ROOT / "config/ldmingest.toml").read_text()
    assert loaded(tmp_path, sample).config.has_source
    config = loaded(tmp_path, re.sub(r"(?m)^# (?=\[|\w+ = )", "", sample)).config
    assert all([config.mqtt, config.server, config.retention.is_on, len(config.upstream) == 2])


def keys_of(kind):
    for field in fields(kind):
        inner = field.metadata.get("table") or field.metadata.get("tables")
        yield from keys_of(inner) if inner else [field.name]


def test_the_index_of_sections_leads_to_every_key():
    index = (ROOT / "docs/configuration.md").read_text()
    for field in fields(settings.Config):
        if kind := field.metadata.get("table") or field.metadata.get("tables"):
            name = re.search(rf"\[`\[+{field.name}\]+`\]\(([\w.-]*)", index)[1]
            page = (ROOT / "docs" / name).read_text() if name else index
            assert [key for key in keys_of(kind) if f"`{key}`" not in page] == [], field.name
        elif field.metadata:
            assert f"| `{field.name}` |" in index


def test_every_example_in_the_manual_loads(tmp_path):
    pages = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    examples = re.findall(r"(?s)(?:```toml|<<'END')\n(.*?)(?:```|END)", pages)
    # An example may show what to add to a file, and a standby needs an upstream before it.
    first = '[[upstream]]\naddress = "first.example.edu"\n'
    assert len([loaded(tmp_path, first * text.startswith("[[upstream]]") + text) for text in examples]) >= 5


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("run", 2, "--upstream"),
        ("run --upstream a --sites KT", 2, "--sites"),
        ("run --upstream a --colour", 2, "--colour"),
        ("run --upstream 127.0.0.1:1 --data-dir volume/below", 1, "cannot write to data_dir"),
        ("run -c absent.toml", 2, "absent.toml: cannot be read"),
        ("run -c volume", 2, "volume:1"),
        ("run --bucket", 2, "--sites"),
        ("demo --seconds soon", 2, "--seconds"),
        ("check", 2, "nothing to check"),
        ("check -c .", 2, "cannot be read"),
        ("import-ldm text", 2, "text:1"),
        ("replay text", 2, "cannot be replayed"),
        ("replay volume.partial", 2, "as if it had no holes"),
        ("replay volume --speed -1", 2, "--speed"),
        ("replay volume --drop 99", 2, "none of the files has"),
        ("replay volume --delay 2", 2, "needs a time"),
        ("ping 127.0.0.1:PORT", 1, "connection refused"),
        ("watch 127.0.0.1:PORT", 1, "connection refused"),
        ("watch 127.0.0.1:PORT --pattern (", 2, "POSIX"),
        ("status --http 127.0.0.1:PORT", 1, "no ldmingest answers"),
        ("volumes", 1, "there is no ledger"),
        ("volumes --since someday", 2, "--since"),
    ],
)
def test_wrong_input_gets_a_line_or_two(launch, arguments, status, words):
    (launch.folder / "volume").write_bytes(Scan().whole)
    (launch.folder / "text").write_text("hello\n")
    done = launch.run(*arguments.replace("PORT", str(free_port())).split(), timeout=60)
    assert (done.returncode, words in done.stderr) == (status, True), done.stderr
    assert len(done.stderr.splitlines()) <= 2


def test_check_warns_of_settings_that_throw_data_away(launch):
    done = launch.run("check", *launch.config("[retention]\nmax_age = 7\nmax_size = 500"))
    assert ("only 7 seconds" in done.stderr, "config.toml:3: 500 bytes" in done.stderr) == (True, True)
    assert "older than 7 seconds" in done.stdout
    assert "discarded" in launch.run("check", *launch.config("[assembly]\nenabled = false")).stderr


def test_the_demo_ignores_a_configuration_that_is_only_exported(launch):
    launch.config('data_dir = "real"')
    assert launch.run("demo", "--seconds", "0.5", "--http", "", env={"LDMINGEST_CONFIG": "config.toml"}).returncode == 0
    assert [(launch.folder / name).exists() for name in ("demo-data", "real")] == [True, False]


def test_a_failed_rename_names_both_ends(tmp_path):
    with pytest.raises(FileNotFoundError) as raised:
        (tmp_path / "a").rename(tmp_path / "b")
    assert describe(raised.value).endswith(f"{tmp_path}/a to {tmp_path}/b")


def test_help_imports_nothing_heavy(launch):
    shown = launch.spawn(sys.executable, "-X", "importtime", "-m", "ldmingest", "--help")
    assert shown.popen.wait() == 0
    imported = {line.split("|")[-1].strip() for line in shown.output.splitlines()}
    assert "argparse" in imported
    assert not imported & {"asyncio", "aiohttp", "structlog", "sqlite3", "prometheus_client", "boto3"}
