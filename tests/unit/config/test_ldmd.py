"""What an ldmd.conf and its registry turn into."""

import pytest

from ldmingest.cli.moving.survey import Survey
from ldmingest.config.ldmd import translate
from ldmingest.config.ldmd.loading import load_with_ldmd_conf
from ldmingest.config.load import Override
from ldmingest.errors import ConfigError
from ldmingest.ldm.feedtypes import ANY, NEXRAD2

REQUEST = 'REQUEST NEXRAD2 ".*" up.example\n'


@pytest.fixture
def site(tmp_path):
    etc = tmp_path / "etc"
    etc.mkdir()

    def load(text, registry="", toml=None, environment=None, flags=()):
        (etc / "ldmd.conf").write_text(text)
        (etc / "registry.xml").write_text(f"<registry>\n{registry}</registry>")
        (tmp_path / "c.toml").write_text(toml or "")
        return load_with_ldmd_conf(etc / "ldmd.conf", toml and tmp_path / "c.toml", environment or {}, list(flags))

    return load


def test_allow_lines_keep_their_order_and_do_not_insist_on_the_port(site):
    lines = 'ALLOW CRAFT ^a$ "^L2" /KTLX/\nallow ANY .*b$\nALLOW ANY ^c$ .* ""\n'
    loaded = site(lines)
    server = loaded.config.server
    assert [(r.hosts, r.feed, r.pattern, r.exclude) for r in server.allow_rule] == [
        ("^a$", NEXRAD2, "^L2", "/KTLX/"),
        ("b$", ANY, ".*", None),
        ("^c$", ANY, ".*", ""),
    ]
    assert server.wait_for_port and "excludes every product" in loaded.warnings[-1]
    assert not site(lines + "ACCEPT ANY .* ^d$").config.server.wait_for_port


def test_allow_lines_join_a_server_that_the_user_wrote(site):
    server = site("ALLOW ANY ^a$", toml='[server]\nlisten = "127.0.0.1:3880"\naccept = ["10.0.0.1"]').config.server
    assert (server.listen.port, server.accept, len(server.allow_rule)) == (3880, ("10.0.0.1/32",), 1)
    assert not server.wait_for_port


def test_the_environment_beats_the_files(site):
    environment = {"LDMINGEST_SERVER_LISTEN": "", "LDMINGEST_UPSTREAM_BACKLOG": "5m"}
    config = site(REQUEST + "ALLOW ANY ^a$", environment=environment).config
    assert (config.server.listen, config.upstream[0].backlog) == (None, 300)


@pytest.mark.parametrize(
    "line",
    [
        "ALLOW ANY (",
        "ALLOW NONE ^a$",
        "ALLOW ANY ^a$ (",
        "ALLOW ANY ^a$ .* (",
        'EXEC ""',
        'EXEC "rtstats"',
        f'EXEC "rtstats -h a -H {"a." * 40}"',
    ]
    + [
        f'EXEC "rtstats {options}"' for options in ("-h", "-h a/b", "-h a -z", "-h a -P 0", "-h a -f NONE", "-h a -p (")
    ],
)
def test_a_bad_line_that_was_ignored_before_stops_nothing_and_lets_nothing_out(site, line):
    loaded = site(REQUEST + line)
    rules = loaded.config.server.allow_rule if loaded.config.server else ()
    assert all(rule.exclude == ".*" for rule in rules) and loaded.config.rtstats == ()
    assert ["ldmd.conf:2: " in warning for warning in loaded.warnings] == [True]


def test_rtstats(site):
    name = "<hostname>me.example</hostname>"
    stats = site('EXEC "rtstats -h stats.example -P 3880 -f CRAFT"', name).config.rtstats[0]
    assert (str(stats.address), stats.hostname, stats.feed) == ("stats.example:3880", "me.example", NEXRAD2)
    assert site('exec "/bin/rtstats -H you.example -h a"', name).config.rtstats[0].hostname == "you.example"
    assert site('EXEC "rtstats -h a"', toml='[rtstats]\naddress = "b"').config.rtstats[0].address.host == "b"


@pytest.mark.parametrize(
    ("parameters", "backlog", "warning"),
    [
        ("<time-offset>3600</time-offset><max-latency>3600</max-latency>", 3600, None),
        ("<time-offset>600</time-offset><max-latency>3600</max-latency>", 600, None),
        ("<time-offset>0</time-offset>", 0, None),
        ("<max-latency>7200</max-latency>", 7200, "max-latency (2 hours)"),
        ("<time-offset>soon</time-offset>", 3600, "registry.xml:2: server/time-offset is 'soon'"),
    ],
)
def test_the_registry_says_how_far_back_to_ask(site, parameters, backlog, warning):
    loaded = site(REQUEST, f"<server>{parameters}</server>")
    assert loaded.config.upstream[0].backlog == backlog
    assert [warning in line for line in loaded.warnings] == [True] * bool(warning)


def test_the_registry_sets_up_the_server(site):
    parameters = "<port>3880</port><max-clients>9</max-clients><enable-anti-DOS>FALSE</enable-anti-DOS>"
    server = site("ALLOW ANY ^a$", f"<server>{parameters}</server>").config.server
    assert (server.listen.port, server.max_downstreams, server.overlap_rule) == (3880, 9, False)
    assert (server.max_connections, site("ALLOW ANY ^a$").config.server.max_connections) == (9, 256)


def test_a_quoted_string_may_run_over_lines_but_not_into_the_next_entry(site):
    loaded = site('EXEC "pqact -f CRAFT\n\tetc/radar.conf"\nREQUEST "IDS|\n DDPLUS" "^SA|\n^SP" up.example\n')
    assert (loaded.config.pqact[0].file.name, loaded.config.upstream[0].pattern) == ("radar.conf", "^SA|\n^SP")
    assert ["ldmd.conf:3: the line break" in warning for warning in loaded.warnings] == [True]
    with pytest.raises(ConfigError, match=r"ldmd\.conf:1: a quote"):
        site('EXEC "pqact\n' + REQUEST)


def test_each_cause_is_told_once_and_the_rest_is_summed_up(site, tmp_path):
    (tmp_path / "etc/scour.conf").write_text("data 1\n")
    loaded = site(REQUEST + "ALLOW ANY example\n" * 40 + 'EXEC "pqbinstats"\n' * 2)
    assert (len(loaded.warnings), "(40 entries" in loaded.warnings[0], loaded.config.scour) == (2, True, None)
    translation = translate(tmp_path / "etc/ldmd.conf")
    carried, left, scour, _ = Survey(loaded.config, translation.site, translation).sum_up()
    assert (carried, left) == ("carried over: 1 request, 40 ALLOW lines", "not carried over: EXEC pqbinstats (2 lines)")
    assert "scour.conf is not run" in scour


@pytest.mark.parametrize(
    ("text", "options", "assembles", "warning"),
    [
        (REQUEST, {}, False, "assembly is off"),
        ("ACCEPT ANY .* ^a$\n", {}, False, "assembly is off"),
        (REQUEST, {"environment": {"LDMINGEST_ASSEMBLY_ENABLED": "true"}}, True, "will fill"),
        (REQUEST, {"toml": '[[command]]\nrun = ["true"]'}, True, "will fill"),
        (REQUEST, {"toml": '[retention]\nmax_age = "1d"'}, True, None),
        (REQUEST, {"flags": [Override(("sites",), "KTLX", "--sites")]}, True, None),
        (REQUEST, {"flags": [Override(("data_dir",), "elsewhere", "--data-dir")]}, True, None),
        (REQUEST.replace("NEXRAD2", "IDS"), {}, True, None),
    ],
)
def test_every_radar_is_not_assembled_into_the_home_unasked(site, tmp_path, text, options, assembles, warning):
    loaded = site(f'{text}EXEC "pqact"', f"<pqact><datadir-path>{tmp_path}/</datadir-path></pqact>", **options)
    assert loaded.config.assembly.enabled == assembles
    assert [warning in line for line in loaded.warnings] == [True] * bool(warning)


def test_every_rtstats_line_counts(site):
    lines = 'EXEC "rtstats -h a"\nEXEC "rtstats -h b -f CRAFT"\n'
    assert [(each.address.host, each.feed) for each in site(lines).config.rtstats] == [("a", ANY), ("b", NEXRAD2)]


def test_the_queue_has_ldms_size_unless_it_is_set_or_has_run_with_the_default(site, tmp_path):
    lines, size = REQUEST + "ALLOW ANY ^a$", "<queue><size>12G</size></queue>"
    assert site(lines, size, 'queue.max_age = "1h"').config.queue.max_size == 12_000_000_000
    assert site(lines, size, 'queue.max_size = "1GB"').config.queue.max_size == 1_000_000_000
    (tmp_path / "state/queue").mkdir(parents=True)
    upgraded = site(lines, size, 'state_dir = "state"')
    assert upgraded.config.queue.max_size is None and 'max_size = "12GB"' in upgraded.warnings[0]


def test_other_programs_are_off_until_they_are_turned_on_and_those_of_ldms_queue_never_run(site, tmp_path):
    lines = REQUEST + 'EXEC "util/watch -n \\"a b\\""\nEXEC "keep_running noaaportIngester -m x"\nEXEC "pqexpire"'
    (program,) = site(lines).config.exec
    assert (program.run, program.directory, program.enabled) == (
        (f"{tmp_path}/util/watch", "-n", "a b"),
        tmp_path,
        False,
    )
    assert [each.enabled for each in site(lines, environment={"LDMINGEST_EXEC_ENABLED": "true"}).config.exec] == [True]
