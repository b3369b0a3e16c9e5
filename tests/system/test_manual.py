"""The manual's shell commands work, and its links lead somewhere.

Its Python examples run in test_api.py, and its TOML is loaded in unit/config/test_load.py.
"""

import argparse
import contextlib
import functools
import gzip
import re
import subprocess
import time

import pytest

from ldmingest.cli.parser import build_parser
from ldmingest.config.load import environment_names
from tests.support.buckets import FakeBucket, archive_key
from tests.support.manual import PAGES, Reader, blocks_of, calls_in, installed_program, is_harmless, prose_of
from tests.support.paths import ROOT
from tests.support.processes import eventually, free_port
from tests.support.radar import Scan, content, simulated

#: These set up a machine or a work tree.
ONLY_PARSED = {"CONTRIBUTING.md", "operations.md", "performance.md"}
#: These tell a story, and each has a test of its own.
STORIES = {"README.md", "tasks.md", "migrating.md", "files.md"}
ENTRY = "ANY\t^(SAUS|L2-BZIP2)\tFILE\t-close filed/\\1\n"
COMMANDS = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def stamp_of(seconds_ago, clock="%H%M%S"):
    return time.strftime(f"%Y%m%d{clock}", time.gmtime(time.time() - seconds_ago))


@functools.cache
def volume(stamp, number=154):
    return content(simulated(stamp=stamp, number=number))


def commands_of(page):
    return [command for block in blocks_of(page) for command in block.commands]


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", prose_of(page))
    parts = [target.partition("#") for target in targets if "://" not in target]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


@each_page
def test_every_link_leads_somewhere(page):
    for file, anchor in links_of(page):
        assert file.exists()
        assert not anchor or anchor in anchors_of(file), f"{file.name}#{anchor}"


def test_the_lists_of_pages_and_commands_are_whole():
    assert {file for file, _ in links_of(ROOT / "README.md")} >= set(PAGES) - {ROOT / "README.md"}
    assert set(re.findall(r"(?m)^\| \[`([a-z-]+)`\]", (ROOT / "docs/commands.md").read_text())) == set(COMMANDS)


@each_page
def test_every_command_parses_and_all_that_is_named_exists(page):
    script = "\n".join(block.text for block in blocks_of(page) if block.language == "sh")
    subprocess.run(["bash", "-n"], input=script.encode(), check=True)
    for call in (call for command in commands_of(page) for call in calls_in(command)):
        if call[:3] == ["docker", "compose", "exec"]:
            assert build_parser().parse_args(call[5:]).command
        elif call[0].endswith("ldmingest"):
            assert build_parser().parse_args(call[1:]).command

    # In a sentence, a command may lack its arguments.
    for name, rest in re.findall(r"`ldmingest ([a-z][a-z-]*)([^`]*)`", prose_of(page)):
        if name != "ldmingest":
            assert set(re.findall(r"(?<=\s)--?[a-z][a-z-]*", rest)) <= set(COMMANDS[name]._option_string_actions)

    text = page.read_text()
    other_variables = {f"LDMINGEST_{name}" for name in ("CONFIG", "MQTT_PASSWORD", "JOURNAL", "REFERENCE")}
    assert set(re.findall(r"LDMINGEST_[A-Z_0-9]+", text)) <= {*environment_names(), *other_variables}
    for target in re.findall(r"(?m)(?:^|`|=\S+ )make ([a-z]+)(?=`|$| +[A-Z#])", text):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()
    for module in re.findall(r"python -m ((?:tests|benchmarks)[\w.]*\w)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module
    for path in re.findall(r"[` ]((?:tests|benchmarks|systemd|config|examples)/[a-z_0-9./-]*)[` ]", text):
        assert (ROOT / path).exists() or (ROOT / "ldmingest" / path).exists(), path


@pytest.fixture
def bucket():
    with contextlib.closing(FakeBucket()) as made:
        made.put(archive_key("KTLX", "20130520201643", "_V06.gz"), gzip.compress(volume("20130520201643")))
        made.put_chunks(*Scan(stamp=stamp_of(60)).items)
        yield made


@pytest.fixture(scope="module")
def programs():
    with installed_program() as folder:
        yield folder


@pytest.fixture
def reader(tmp_path, programs, bucket):
    with contextlib.closing(Reader(tmp_path, programs, bucket)) as made:
        yield made


def serve(reader, host, *volumes):
    """Put a server of our own in the place of one of the manual's hosts."""
    folder = host.partition(".")[0]
    for number, data in enumerate(volumes):
        reader.write(f"{folder}/{number}", data)
    replay = reader.type(f"ldmingest replay {folder} --speed 0 --listen 127.0.0.1:0")
    reader.replace[host] = replay.wait_for("listening")["address"]


def install_ldm(reader):
    lines = [f'REQUEST NEXRAD2 ".*" {reader.replace["ldm.example.edu"]}', 'EXEC "pqact etc/pqact.conf"']
    reader.write("etc/ldmd.conf", "\n".join(lines) + "\n")
    reader.write("etc/pqact.conf", ENTRY)


def follow(reader, page, *, settings=None, after=None, end=None):
    """Type the page's commands, up to the block that has `end`.

    Its TOML goes into the file `settings`. `after` has what to wait for after some commands.
    """
    after = dict(after or {})
    for block in blocks_of(page):
        if end and end in block.text:
            break
        if block.language == "toml" and settings:
            reader.add_settings(settings, block.text)
        for command in filter(is_harmless, block.commands):
            reader.type(command)
            for words in [words for words in after if words in command]:
                after.pop(words)()
    assert not after, "the page no longer has these commands"


def test_the_three_ways_of_the_readme(reader):
    serve(reader, "ldm.example.edu", volume("20260101154351"))
    install_ldm(reader)
    after = {
        "fetch": lambda: reader.wait_for_file("data/KTLX/20130520201643.raw"),
        "inspect": lambda: reader.wait_for_file("loop.gif"),
        "run --bucket": lambda: reader.daemon.wait_for("volume complete"),
        "run --upstream": lambda: reader.wait_for_file("data/KTLX/20260101154351.raw"),
    }
    follow(reader, ROOT / "README.md", after=after)
    assert reader.output_of("watch").count("L2-BZIP2/KTLX/") == 5
    assert reader.replace["ldm.example.edu"] in (reader.folder / "ldmingest.toml").read_text()


def test_the_everyday_tasks(reader, bucket):
    before, missing, later, yesterday = "20260101140000", "20260101140500", "20260101141000", stamp_of(86_400, "120000")
    serve(reader, "ldm.example.edu", volume(before, 1), volume(later, 3))
    serve(reader, "spare.example.org", volume(later, 3))
    bucket.put(archive_key("KTLX", missing), volume(missing, 2))
    bucket.put(archive_key("KTLX", yesterday), volume(yesterday))
    reader.replace |= {
        "0.0.0.0:3880": f"127.0.0.1:{free_port()}",
        "[retention]": "[assembly]\ngap_timeout = 0.5\n[retention]",
    }

    def see_the_changes():
        status = reader.daemon.json("api/status")
        assert {radar["site"] for radar in status["radars"]} == {"KTLX", "KFWS", "KINX"}
        assert (len(status["standbys"]), status["server"]["listening"]) == (1, True)
        reader.press_ctrl_c()

    after = {
        "ldmingest run": lambda: eventually(lambda: reader.daemon.metric("lost_volumes")),
        "rerun": see_the_changes,
    }
    follow(reader, ROOT / "docs/tasks.md", settings="ldmingest.toml", after=after)
    assert re.search(r"about 2026-01-01T14:05Z +2 +lost", reader.output_of("volumes"))
    assert sorted(file.stem for file in reader.folder.glob("data/KTLX/*")) == [before, missing, later, yesterday]
    assert (reader.home / "decoded").read_text() == f"{reader.home}/data/KTLX/{yesterday}.raw\n"
    assert (reader.folder / "state-backup/ledger.db").exists()


def test_the_trial_beside_ldm(reader):
    """interop/test_migrating.py goes through the whole procedure with a real LDM."""
    whole = volume("20260101154351")
    serve(reader, "ldm.example.edu", whole)
    reader.replace['"localhost"'] = f'"{reader.replace["ldm.example.edu"]}"'
    install_ldm(reader)
    reader.write("var/data/filed/L2-BZIP2", whole)
    reader.replace["--crontab crontab"] = f"--crontab {reader.write('jobs', '0 * * * * bin/ldmadmin scour')}"
    page = ROOT / "docs/migrating.md"

    def write_the_trials_files():
        reader.write("trial.conf", ENTRY)
        reader.add_settings("trial.toml", next(block.text for block in blocks_of(page) if block.language == "toml"))

    def let_it_run():
        filed = reader.wait_for_file("trial/filed/L2-BZIP2")
        eventually(lambda: filed.read_bytes() == whole)

    follow(reader, page, after={"import-ldm": write_the_trials_files, "run -c trial.toml": let_it_run}, end="ldm-tools")
    assert reader.output_of("diff") == ""


def test_inspect_and_the_rehearsal(reader):
    reader.write("KTLX20130520_201643_V06.gz", gzip.compress(volume("20130520201643")))
    reader.write("storms/one", volume("20130520201643"))
    address = f"127.0.0.1:{free_port()}"
    reader.replace |= {
        "replay storms/": "replay storms/ --listen 127.0.0.1:0",
        "replay demo-data/SIM1": f"replay demo-data/SIM1 --listen {address}",
        "127.0.0.1:3880": address,
        # A loaded machine needs longer for the demo, and the test should not wait for the rest.
        "--seconds 8": "--seconds 200",
        "--speed 100 ": "--speed 1000 ",
        "7=10s": "7=3s",
        "GAP_TIMEOUT=3": "GAP_TIMEOUT=0.3",
    }
    after = {
        "--picture": lambda: reader.wait_for_file("KTLX*.png"),
        "ldmingest demo": lambda: (reader.wait_for_file("demo-data/SIM1/*.raw"), reader.press_ctrl_c()),
    }
    follow(reader, ROOT / "docs/files.md", after=after)
    reader.daemon.wait_for("volume repaired")


def test_the_commands_of_the_other_pages(reader, program):
    """They are typed beside a daemon that has a queue, a decoder and two volumes."""
    program("curl")
    recent = stamp_of(600)
    serve(reader, "ldm.example.edu", volume("20260101154351"), volume(recent, 155))
    reader.write("pqact.conf", ENTRY)
    reader.write("notice.txt", "The radar is down.\n")
    settings = '[[upstream]]\naddress = "ldm.example.edu"\n[pqact]\nfile = "pqact.conf"\n[[command]]\nrun = ["decode"]'
    reader.add_settings("ldmingest.toml", settings)
    reader.type("ldmingest run -c ldmingest.toml")
    eventually(lambda: reader.daemon.metric("volumes_total") == 2, 60)

    pages = [page for page in PAGES if page.name not in ONLY_PARSED | STORIES]
    commands = dict.fromkeys(command for page in pages for command in commands_of(page))
    for command in sorted(commands, key=lambda command: " run " in command):  # which takes the daemon's place
        reader.type(command)
    assert (reader.folder / "past.png").read_bytes().startswith(b"\x89PNG")
    assert "filed/SAUS" in reader.output_of("--match")
    assert "inserted 1 product" in reader.output_of("insert")
