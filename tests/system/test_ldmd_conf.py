"""Running and importing an ldmd.conf."""

import tomllib
from pathlib import Path

import pytest

from ldmingest.config.ldmd import translate
from ldmingest.config.ldmd.loading import load_with_ldmd_conf
from ldmingest.errors import ConfigError
from tests.support.processes import eventually, files_in
from tests.support.radar import Item, Scan

SCAN = Scan()
LDMD_CONF = r"""# a site's file
EXEC "pqact -f NEXRAD2 -p KTLX -d out etc/pqact.conf"
exec	"rtstats -h somewhere"
REQUEST	CRAFT ".*/KTLX/" 127.0.0.1:0x184 PRIMARY
request NEXRAD2
	"/KTLX/" 127.0.0.2 # the standby
ALLOW ANY ^localhost$
INCLUDE more.conf
"""


def test_import_ldm(launch):
    etc = launch.folder / "etc"
    etc.mkdir()
    (etc / "ldmd.conf").write_text(LDMD_CONF)
    (etc / "pqact.conf").write_text("")
    (etc / "more.conf").write_text('ACCEPT "IDS | DDPLUS" ".*" "radar\\.example"\nREQUEST ANY /KTLX/ 127.0.0.2\n')
    done = launch.run("import-ldm", "etc/ldmd.conf")
    assert tomllib.loads(done.stdout) == {
        "upstream": [
            {"address": "127.0.0.1", "feed": "NEXRAD2", "pattern": "/KTLX/", "mode": "primary"},
            {"address": "127.0.0.2", "feed": "NEXRAD2", "pattern": "/KTLX/", "mode": "alternate"},
            {"address": "127.0.0.2", "feed": "ANY-(NEXRAD2)", "pattern": "/KTLX/", "mode": "primary"},
        ],
        "pqact": [
            {"file": f"{etc}/pqact.conf", "feed": "NEXRAD2", "pattern": "KTLX", "directory": f"{launch.folder}/out"}
        ],
        "server": {
            "listen": "0.0.0.0:388",
            "rule": [{"hosts": "radar.example", "feed": "PPS|DDS|IDS", "pattern": ".*"}],
            "allow_rule": [{"hosts": "^localhost$", "feed": "ANY"}],
        },
        "rtstats": {"address": "somewhere"},
    }
    for words in ("1 ALLOW line", "rtstats to somewhere", "more.conf:1: the host pattern"):
        assert words in done.stderr
    assert launch.run("check", *launch.config(done.stdout)).returncode == 0


def test_the_offered_scour_stays_in_ldms_data_when_the_volumes_move(launch):
    (launch.folder / "registry.xml").write_text("<registry><pqact><datadir-path>old</datadir-path></pqact></registry>")
    (launch.folder / "ldmd.conf").write_text("ALLOW ANY ^localhost$")
    (launch.folder / "scour.conf").write_text("text 1")
    (launch.folder / "old/text").mkdir(parents=True)
    settings, _, offer = launch.run("import-ldm", "ldmd.conf").stdout.partition("# [scour]")
    checked = launch.run("check", *launch.config(f"{settings}[scour]{offer.replace('# ', '')}"), "--data-dir", "new")
    assert f"scour removes files in {launch.folder}/old/text that" in checked.stdout


@pytest.mark.parametrize(("line", "ignored"), [("ALLOW ANY ^a$", [3]), ("ACCEPT ANY .* ^a$", [2, 3]), ("", [])])
def test_access_rules_that_an_ldmd_conf_replaces_are_named(tmp_path, line, ignored):
    (tmp_path / "ldmd.conf").write_text(line)
    (tmp_path / "c.toml").write_text('[server]\nallow = ["10.0.0.1"]\n[[server.allow_rule]]\nhosts = "^b$"')
    warnings = load_with_ldmd_conf(tmp_path / "ldmd.conf", tmp_path / "c.toml", {}, []).warnings
    assert [each.partition(": ")[0] for each in warnings] == [f"{tmp_path}/c.toml:{number}" for number in ignored]


def test_a_port_of_the_registry_that_a_server_table_displaces_is_named(tmp_path):
    (tmp_path / "registry.xml").write_text("<registry><server><ip-addr>127.0.0.1</ip-addr></server></registry>")
    (tmp_path / "ldmd.conf").write_text("ALLOW ANY ^a$")
    (tmp_path / "c.toml").write_text('[server]\nallow = ["10.0.0.1"]')
    (warning,) = load_with_ldmd_conf(tmp_path / "ldmd.conf", tmp_path / "c.toml", {}, []).warnings
    assert warning.endswith('listen = "127.0.0.1:388" is ignored')


def test_an_ldmd_conf_runs_with_several_pqacts(launch, upstream):
    lines = [f'REQUEST ANY ".*" {upstream.address}', 'EXEC "pqact -f IDS -d text"', 'EXEC "pqact -p /[SE]/ pqact.conf"']
    (launch.folder / "ldmd.conf").write_text("\r\n".join(lines))
    (launch.folder / "pqact.conf").write_text("ANY\t^[A-Z]\tFILE\tall\n")
    upstream.send(*SCAN.items, Item("SAUS70", b"metar", 8))
    launch.daemon(flags=["--ldmd-conf", "ldmd.conf"])
    launch.wait_for_files({SCAN.name: SCAN.whole, "all": SCAN.joined(1, 5)})
    eventually(lambda: files_in(launch.folder / "text") == {"all": b"metar"})


def test_the_registry_gives_the_defaults(launch):
    pqact = "<pqact><config-path>site.conf</config-path><datadir-path>var/data</datadir-path></pqact>"
    server = "<server><ip-addr>127.0.0.1</ip-addr><port>3880</port></server>"
    (launch.folder / "registry.xml").write_text(f"<registry>{pqact}{server}</registry>")
    (launch.folder / "ldmd.conf").write_text('REQUEST IDS exec poll\nACCEPT ANY .* ^x$\nEXEC "pqact -t 0"')
    (launch.folder / "site.conf").touch()
    imported = tomllib.loads(launch.run("import-ldm", "ldmd.conf").stdout)
    assert (imported["data_dir"], imported["server"]["listen"]) == (f"{launch.folder}/var/data", "127.0.0.1:3880")
    assert (imported["pqact"], imported["upstream"][0]["address"]) == (
        [{"file": f"{launch.folder}/site.conf"}],
        "poll:3880",
    )
    assert "/mine/" in launch.run("check", "--ldmd-conf", "ldmd.conf", "--data-dir", "mine").stdout
    for environment, data_dir in (({}, launch.folder / "var/data"), ({"LDMINGEST_DATA_DIR": "/mine"}, Path("/mine"))):
        assert load_with_ldmd_conf(launch.folder / "ldmd.conf", None, environment, []).config.data_dir == data_dir


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ALLOW ANY x\nREQEST IDS y host", "REQEST"),
        ("REQUEST IDS y host\n  REQUEST HDS y host", "only in column 1"),
        ("INCLUDE ldmd.conf", "includes itself"),
    ],
)
def test_a_slip_cannot_swallow_a_request(tmp_path, text, words):
    (tmp_path / "ldmd.conf").write_text(text)
    with pytest.raises(ConfigError, match=rf"ldmd\.conf:1: .*{words}"):
        translate(tmp_path / "ldmd.conf")


def test_a_slip_ends_the_import(launch):
    (launch.folder / "ldmd.conf").write_text("ALLOW ANY x\nREQEST IDS y host")
    done = launch.run("import-ldm", "ldmd.conf")
    assert (done.returncode, "ldmd.conf:1: " in done.stderr, done.stdout) == (2, True, "")


@pytest.mark.parametrize(
    ("flag", "text", "words"),
    [
        ("--ldmd-conf", "\nINCLUDE loop\n", "file:2: INCLUDE: loop cannot be read"),
        ("-c", "\nsites = " + "[" * 2000, "file:2: lists, tables or dotted keys are nested"),
        ("-c", '[[pqact]]\nfile = "empty"\ndirectory = "loop/a"', "file:3: directory: "),
        ("-c", '[scour]\nfile = "empty"\ndirectory = "loop"', "file:3: directory: "),
    ],
    ids=["include", "nesting", "pqact", "scour"],
)
def test_check_names_the_line_that_loops_or_nests(launch, flag, text, words):
    (launch.folder / "loop").symlink_to("loop")
    (launch.folder / "empty").write_text("")
    (launch.folder / "file").write_text(text)
    done = launch.run("check", flag, "file")
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_the_sites_comments_come_along(launch):
    lines = [
        "# Ask Pat before changing this.",
        'REQUEST IDS ".*" a.example  # since 2019',
        '#REQUEST HDS ".*" b.example',
        "# The \x1b old \xe9 statistics",
        'EXEC "pqbinstats"',
        "# Our partners:",
        "INCLUDE more.conf",
        "# The end",
    ]
    (launch.folder / "ldmd.conf").write_bytes("\n".join(lines).encode("latin-1"))
    (launch.folder / "more.conf").write_text("# the coll\xe8ge\nALLOW ANY ^c$\n", "utf-8")
    imported = launch.run("import-ldm", "ldmd.conf", env={"PYTHONIOENCODING": "ascii"}).stdout
    assert "# Ask Pat before changing this.\n# since 2019\n[[upstream]]\n" in imported
    assert "# Our partners:\n# the coll\xe8ge\n[[server.allow_rule]]\n" in imported
    assert '#REQUEST HDS ".*" b.example\n# The \\x1b old' in imported
    assert "# not carried over: EXEC pqbinstats\n# The end\n" in imported
    assert launch.run("check", *launch.config(imported)).returncode == 0
