"""pqact: the recorded cases, the hazards of the original, and what we add."""

import base64
import json
import os
import signal
import struct
import subprocess
from pathlib import Path

import pytest

from tests.support.paths import DATA
from tests.support.processes import eventually
from tests.support.radar import Item, Scan, content, metadata, pipe_stream
from tests.support.upstream import info

CASES = sorted(path for path in (DATA / "pqact_cases").iterdir() if path.is_dir())
SCAN = Scan()
ARGUMENTS = """sh -c "printf '[%%s]' $0 $# >>args" """


def table(launch, *entries, settings=""):
    """Write a pqact.conf with ` | ` for its tabs, and return a configuration that runs it alone."""
    (launch.folder / "pqact.conf").write_text("".join(entry.replace(" | ", "\t") + "\n" for entry in entries))
    return f'[assembly]\nenabled = false\ngap_timeout = 1\n[pqact]\nfile = "pqact.conf"\n{settings}'


def pipe(launch, config, items, **options):
    done = launch.run("pipe", *launch.config(config), stdin=pipe_stream(items), **options)
    assert done.returncode == 0, done.stderr
    return done


def test_there_are_46_cases():
    assert len(CASES) == 46


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_recorded_case(launch, case):
    stream = b""
    for p in json.loads((case / "products.json").read_text()):
        data, signature = base64.b64decode(p["data_base64"]), bytes.fromhex(p["signature"])
        stream += metadata(p["ident"], data, signature, p["created"], p["feedtype"], p["seqno"], p["origin"]) + data
    environment = {"LDMINGEST_ASSEMBLY_ENABLED": "false", "TZ": "America/Chicago"}
    done = launch.run("pipe", "--pqact", case / "pqact.conf", stdin=stream, env=environment)
    expected = json.loads((case / "expected.json").read_text())
    if expected.get("rejected"):
        assert (done.returncode, f"pqact.conf:{expected['line']}:" in done.stderr) == (2, True)
    else:
        assert done.returncode == 0, done.stderr
        assert launch.files() == {name: base64.b64decode(data) for name, data in expected["files"].items()}


@pytest.mark.parametrize(
    "action",
    [
        r"FILE | \1",
        r"STDIOFILE | -close \1",
        r"EXEC | -wait touch \1",
        r"EXEC | -wait dd status=none of=\1",
        r'PIPE | -close sh -c "cat >\1"',
    ],
)
def test_no_identifier_leaves_the_directory(launch, action):
    names = ["../escaped", "a/../../escaped", f"{launch.folder}/escaped", "inside"]
    pipe(launch, table(launch, f"EXP | ^x(.*) | {action}"), [Item(f"x{name}", b"1", 1 << 30) for name in names])
    assert not (launch.folder / "escaped").exists()
    assert list(launch.files()) == ["inside"]


def test_captures_cannot_build_an_escape_from_pieces_or_reach_the_state(launch):
    entries = [r"ANY | ^a(.*) | FILE | .\1./up", r"ANY | ^b(.*) | FILE | \1/tmp/never", r"ANY | ^c(.*) | FILE | \1"]
    done = pipe(launch, table(launch, *entries), [Item(n, b"1") for n in ("a", "b", "c.ldmingest/FORMAT", "cx/y")])
    assert (launch.files(), done.stderr.count("action failed")) == ({"x/y": b"1"}, 3)


def test_captured_text_is_data(launch):
    name = 'a b" -overwrite %Y (seq) (01:yy) &\\1\xe9'
    entries = [r"ANY | ^x(.*) | FILE | \1", rf"ANY | ^x(.*) | EXEC | -wait {ARGUMENTS} count \1"]
    pipe(launch, table(launch, *entries), [Item(f"x{name}", b"1"), Item(f"x{name}", b"2")])
    assert launch.files() == {os.fsdecode(name.encode("latin-1")): b"12", "args": b"[count][1]" * 2}


@pytest.mark.parametrize("shell", ["sh -c", "/bin/bash -ec", "env A=1 sh -c"])
def test_no_identifier_reaches_a_shell_as_code(launch, shell):
    attacks = [";touch owned", "$(touch owned)", "`touch owned`", "\ntouch owned", ">owned", "'", "|tee owned"]
    config = table(launch, rf'ANY | ^x(.*) | EXEC | -wait {shell} "echo \1 >>said"')
    pipe(launch, config, [Item(f"x{text}", b"1") for text in [*attacks, "KTLX/1.2"]])
    assert launch.files() == {"said": b"KTLX/1.2\n"}


def test_the_smaller_hazards(launch):
    binary = bytes(30) + b"SAUS70 KWBC 011500\r\r\nrest"
    config = table(
        launch,
        "ANY | ^p | FILE | same",
        "  # an indented comment",
        "ANY | ^p | FILE | ./same",
        f"ANY | ^p | FILE | -removewmo {'./' * 400}long",
        r"ANY | ^_ELSE_$ | FILE | else&\1",
        'ANY | ^q | EXEC | -wait sh -c "grep SigIgn /proc/self/status >signals"',
        "\t# at the end",
    )
    pipe(launch, config, [Item("p", binary), Item("q", b"2")])
    files = launch.files()
    assert not int(files.pop("signals").split()[1], 16) >> (signal.SIGPIPE - 1) & 1
    assert files == {"same": binary * 2, "long": binary, "else": b"2"}


def test_spipe_and_xpipe(launch):
    item = Item("name", b"abcde", created=1767282235)
    pipe(launch, table(launch, 'ANY | ^n | SPIPE | sh -c "cat >s"', 'ANY | ^n | XPIPE | -close sh -c "cat >x"'), [item])
    spipe = struct.pack("=QQ4sQ", 0x1DFCCF1A, 4, b"name", 7) + b"abcde\x03\x1e"
    assert launch.files() == {"s": spipe, "x": info(item) + b"abcde\0\0\0"}


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("ANY | x | DBFILE | db", "DBFILE is not supported"),
        ("ANY | x | FILE | -edex f", "-edex is not supported"),
        ("ANY | x | EXEC", "needs a command"),
        ("ANY | x | EXEC | -wait", "needs a command"),
        ("ANY | x | FILE", "needs a path"),
        (r"ANY | x | FILE | \(01:yy)", "group's number"),
        ("ANY | x | FILE | (01:yyyyyyy)", "not a date code"),
        ("ANY x FILE f", "blanks for tabs"),
        ("ANY | .*?x | FILE | f", "POSIX"),
    ],
)
def test_entries_refused_at_load(launch, entry, words):
    done = launch.run("check", *launch.config(table(launch, "# first", entry)))
    assert done.returncode == 2
    assert "pqact.conf:2: " in done.stderr
    assert words in done.stderr


def test_check_warns_of_the_classic_slips(launch):
    assert "has no entries" in launch.run("check", *launch.config(table(launch, "# nothing"))).stderr
    noaa = next(case for case in CASES if case.name == "noaa-example-as-printed") / "pqact.conf"
    warning = launch.run("check", "--pqact", noaa).stderr
    assert all(
        words in warning for words in ("pqact.conf:2", "no Level II key", "blank at its end", "three characters")
    )
    config = table(
        launch, "ANY | x | FILE | -colse f", " # note", "ANY | x | FILE | f # note", "NEXRAD | L2-BZIP | NOOP"
    )
    done = launch.run("check", *launch.config(config))
    assert done.returncode == 0
    for words in (
        ":1: FILE has no option -colse; did you mean -close",
        ":2: an indented",
        ":3: the file is",
        "Level III",
    ):
        assert words in done.stderr


def test_check_match_shows_each_entry(launch):
    config = table(
        launch, r"NEXRAD2 | /(....)/ | FILE | -close \1.raw", "IDS | .* | NOOP", r"ANY | (/.)/V | EXEC | touch \1"
    )
    lines = launch.run("check", *launch.config(config), "--match", SCAN[1].identifier).stdout.splitlines()
    assert [line.split(": ", 1)[1] for line in lines] == [
        f"FILE -close {launch.data}/KTLX.raw",
        "no match (another feedtype)",
        "EXEC is refused: captured text would make a path absolute",
    ]


def test_a_product_is_acted_on_once_across_upstreams_and_restarts(launch, upstreams):
    config, first, second = table(launch, "NEXRAD2 | ^L2 | FILE | all"), upstreams(), upstreams()
    first.send(*SCAN.items[:3])
    second.send(*SCAN.items[:3])
    daemon = launch.daemon(first, second, config=config)
    eventually(lambda: daemon.metric("products_received_total") == 6)
    assert daemon.stop() == 0
    pipe(launch, config, SCAN.items)
    assert launch.files() == {"all": SCAN.whole}


def test_sighup_reloads_and_a_bad_file_changes_nothing(launch, upstream):
    daemon = launch.daemon(upstream, config=table(launch, "NEXRAD2 | ^L2 | FILE | old"))
    for entry, event, item in [("nonsense", "old table stays", SCAN[1]), ("ANY | . | FILE | new", "reloaded", SCAN[2])]:
        table(launch, entry)
        daemon.popen.send_signal(signal.SIGHUP)
        daemon.wait_for(event)
        upstream.send(item)
        eventually(lambda item=item: item.data in launch.files().values())
    assert launch.files() == {"old": SCAN[1].data, "new": SCAN[2].data}


def test_a_stuck_decoder_holds_nothing_up_and_its_backlog_survives_a_restart(launch, upstream):
    scan = Scan(count=60, size=100_000)
    decoder = 'NEXRAD2 | ^L2 | PIPE | sh -c "test -e ../go || exec sleep 60; cat >piped"'
    config = table(launch, decoder, "NEXRAD2 | ^L2 | FILE | filed").replace("enabled = false", "")
    upstream.send(*scan.items)
    daemon = launch.daemon(upstream, config=config)
    launch.wait_for_files({scan.name: scan.whole, "filed": scan.whole})
    assert daemon.metric("pqact_backlog_products", entry="pqact.conf:1") == 60
    assert daemon.stop() == 0
    (launch.folder / "go").touch()
    launch.daemon(upstream, config=config)
    launch.wait_for_files({scan.name: scan.whole, "filed": scan.whole, "piped": scan.whole})


def test_a_crash_neither_loses_waiting_jobs_nor_repeats_any_but_the_one_at_work(launch, upstream):
    script = r'sh -c "echo $1 >>ran; until test $1 != 5 -o -e ../go; do sleep 0.05; done" sh \1'
    config = table(launch, f"ANY | ^p(.*) | EXEC | -wait {script}", settings="wait_limit = 0.2")
    upstream.send(*(Item(f"p{n}", b"x") for n in range(10)))
    daemon = launch.daemon(upstream, config=config)
    try:
        eventually(lambda: daemon.metric("pqact_matches_total") == 10)
        eventually(lambda: daemon.metric("pqact_backlog_products") == 5 and b"5" in launch.files().get("ran", b""))
        daemon.stop(signal.SIGKILL)
    finally:
        (launch.folder / "go").touch()
    launch.daemon(upstream, config=config)
    launch.wait_for_files({"ran": b"".join(b"%d\n" % n for n in [*range(6), *range(5, 10)])})


def test_a_backlog_is_bounded_and_stuck_programs_are_ended_and_reaped(launch, upstream):
    entries = ["ANY | ^L2 | PIPE | sleep 60", "ANY | ^L2 | EXEC | sleep 60", 'ANY | ^L2 | PIPE | sh -c "cat >healthy"']
    settings = 'max_backlog = "1MB"\npipe_timeout = 0.6\nexec_timeout = 0.2\nmax_children = 8'
    scan = Scan(count=30, size=100_000)
    daemon = launch.daemon(upstream, config=table(launch, *entries, settings=settings))
    unsent, children = list(scan.items), []

    def all_accounted_for():
        # At the healthy decoder's pace, or on a busy machine it too would have more than its share waiting.
        sent = len(scan.whole) - sum(len(item.data) for item in unsent)
        if unsent and len(launch.files().get("healthy", b"")) == sent:
            upstream.send(unsent.pop(0), unsent.pop(0))
        listed = subprocess.run(
            ["ps", "-o", "comm=", "--ppid", str(daemon.popen.pid)], capture_output=True, check=False
        )
        children.append(listed.stdout.count(b"sleep"))
        assert daemon.metric("pqact_backlog_bytes") < 1_500_000
        counts = daemon.metric("pqact_dropped_total"), daemon.metric("pqact_failures_total", entry="pqact.conf:2")
        return counts == (30, 30) and not children[-1]

    eventually(all_accounted_for, 90)
    assert 2 <= max(children) <= 5
    assert any("max_backlog" in line["detail"] for line in daemon.lines("pqact dropped products"))
    assert launch.files() == {"healthy": scan.whole}


def test_a_slow_wait_holds_up_only_what_depends_on_it(launch, upstream):
    slow = 'ANY | /S/ | EXEC | -wait sh -c "until test -e ../go; do sleep 0.05; done; echo made >made"'
    entries = [slow, "ANY | /S/ | EXEC | cp made copied", "ANY | ^L2 | FILE | filed"]
    upstream.send(*SCAN.items)
    launch.daemon(upstream, config=table(launch, *entries, settings="wait_limit = 0.3"))
    try:
        launch.wait_for_files({"filed": SCAN.whole})
    finally:
        (launch.folder / "go").touch()
    launch.wait_for_files({"filed": SCAN.whole, "made": b"made\n", "copied": b"made\n"})


def test_no_action_changes_a_file_that_a_slow_wait_names(launch):
    entries = [
        "ANY | ^p | FILE | -overwrite -close f",
        r'ANY | ^p(.) | EXEC | -wait sh -c "sleep 0.5; mkdir d\1; cp f d\1/copy"',
        r'ANY | ^p(.) | PIPE | -close sh -c "cat >d\1/piped"',
    ]
    pipe(launch, table(launch, *entries, settings="wait_limit = 0.05"), [Item("p1", b"1"), Item("p2", b"2")])
    assert launch.files() == {"f": b"2", "d1/copy": b"1", "d1/piped": b"1", "d2/copy": b"2", "d2/piped": b"2"}


def test_a_script_needs_no_first_line_and_gets_the_environment_that_we_got(launch):
    (launch.folder / "script").write_text('echo "$1,$LC_CTYPE" >out')
    (launch.folder / "script").chmod(0o755)
    config = table(launch, r"ANY | ^p(.*) | EXEC | -wait ../script \1")
    pipe(launch, config, [Item("p;a b", b"1")], env={"LANG": "C", "LC_ALL": "", "LC_CTYPE": ""})
    assert launch.files() == {"out": b";a b,\n"}


def test_removewmo_drops_a_frame_with_no_heading_and_options_tell_pipes_apart(launch):
    framed = b"\x01\r\r\n123 \r\r\nno heading here\r\r\n\x03"
    pipes = [
        f'ANY | ^p | PIPE | {options} sh -c "echo >>starts; cat >/dev/null"' for options in ("-fl", "-flush", "-fl")
    ]
    pipe(launch, table(launch, "ANY | ^p | FILE | -removewmo f", *pipes), [Item("p", framed)])
    assert launch.files() == {"f": b"no heading here", "starts": b"\n\n"}


def test_closed_decoders_are_not_waited_for(launch):
    script = r'sh -c "cat >\1; until test -e 9; do sleep 0.05; done"'
    config = table(launch, f"ANY | ^p(.) | PIPE | -close {script}", settings="exec_timeout = 20")
    assert "failed" not in pipe(launch, config, [Item(f"p{n}", b"x") for n in range(10)]).stderr
    assert len(launch.files()) == 10


def test_a_dead_decoder_is_replaced(launch, upstream):
    launch.daemon(upstream, config=table(launch, 'ANY | ^p | PIPE | sh -c "head -c 1 >>out; echo $$ >../pid"'))
    for expected in (b"a", b"ab"):
        (launch.folder / "pid").write_text("")
        upstream.send(Item("p", expected[-1:]))
        eventually(lambda: (pid := (launch.folder / "pid").read_text().strip()) and not Path(f"/proc/{pid}").exists())
        assert launch.files() == {"out": expected}


@pytest.mark.parametrize(("pipes", "settings", "starts"), [(250, "", 1), (12, "max_pipes = 3", None)])
def test_many_open_pipes(launch, pipes, settings, starts):
    import resource

    config = table(launch, r'ANY | ^p([0-9]+) | PIPE | sh -c "echo start >>\1; exec cat >>\1"', settings=settings)
    items = [Item(f"p{n}", data) for data in (b"a", b"b") for n in range(pipes)]
    pipe(launch, config, items, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024)))
    files = launch.files()
    assert {n: data.replace(b"start\n", b"") for n, data in files.items()} == {str(n): b"ab" for n in range(pipes)}
    assert not starts or {data.count(b"start") for data in files.values()} == {starts}


def test_record_order_unscrambles_the_plain_file_entry_across_a_restart(launch):
    config = table(launch, r"NEXRAD2 | ^L2-BZIP2/(....)/([0-9]{14})/ | FILE | \1/\2.raw", settings='order = "record"')
    pipe(launch, config.replace("gap_timeout = 1", ""), [SCAN.model, SCAN[4], SCAN[2], SCAN[1], SCAN[4], SCAN[5]])
    assert launch.files() == {SCAN.name: SCAN.joined(1, 2)}
    pipe(launch, config, [SCAN[3], SCAN[2]])
    assert launch.files() == {SCAN.name: SCAN.whole + SCAN.model.data}


def test_record_order_gives_up_on_a_hole(launch, upstream):
    upstream.send(*reversed(SCAN.without(2)))
    launch.daemon(upstream, config=table(launch, "NEXRAD2 | ^L2 | FILE | all", settings='order = "record"'))
    launch.wait_for_files({"all": content(SCAN.without(2))})


def test_pipe_keeps_open_volumes_and_names_bad_input(launch):
    pipe(launch, "", SCAN.without(3))
    assert launch.files() == {}
    cut = launch.run("pipe", stdin=pipe_stream([SCAN[3], SCAN[1]])[:-5])
    assert (cut.returncode, "middle of a product" in cut.stderr) == (1, True)
    assert launch.files() == {SCAN.name: SCAN.whole}
    raw = launch.run("pipe", stdin=SCAN.whole)
    assert (raw.returncode, "PIPE -metadata" in raw.stderr) == (1, True)
