"""What an entry makes of a product, what is refused, and what is said beforehand."""

import contextlib
from dataclasses import replace

import pytest

from ldmingest.config.sections import Assembly, Pqact, VolumeFiles
from ldmingest.config.settings import Config
from ldmingest.errors import ConfigError
from ldmingest.ldm.feedtypes import ANY
from ldmingest.ldm.posix import Pattern
from ldmingest.ldm.product import Info
from ldmingest.level2.key_patterns import can_match_key
from ldmingest.pqact.language.load import load_conf
from ldmingest.pqact.language.plan import Planner
from ldmingest.pqact.language.safety import Unsafe
from ldmingest.store.layout import Layout

KEY = "L2-BZIP2/KTLX/20260101154351/154/4/I/V06/0"
OLDER_KEY = "L2-BZIP2/KTLX/20260101154351/154/4/E"
KEY_PATTERN = r"^L2-BZIP2/(....)/((....)(..)(..))((....)..)/"


class Table:
    """Entries are written with ` | ` for their tabs."""

    def __init__(self, folder, *entries, directory=None, **settings):
        file = folder / "pqact.conf"
        file.write_text("".join(entry.replace(" | ", "\t") + "\n" for entry in entries))
        config, table = replace(Config(data_dir=folder / "data"), **settings), Pqact(file, directory=directory)
        self.conf, self.planner = load_conf(table, config), Planner.for_table(table, config)

    def plan(self, identifier, created=1767282235):
        self.info = Info(created, 0, bytes(16), "origin", ANY, 7, identifier, 0)
        (match,) = self.conf.matches(self.info)
        return self.planner.plan(match, self.info)

    def is_served(self, identifier):
        return self.planner.assembly_serves(self.plan(identifier)[0], self.info)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (r"\1 \(1)0 \9 \& \\1 {0}", ["31", "310", "&", r"\1", "{0}"]),
        (r"(\1:yyyy)(\1:MM) (%d:ddd) (0\2:mmm)", ["202512", "001", "jan"]),
        (r"(32:YY) (\1\1:yy) (01:no)x", ["yy", "(3131:yy)", "x"]),
        (r'%Y%m%d/%H%M %s %% a%eb "a%eb" (seq)', ["20260101/1543", "1767282235", "%", "a", "1b", "a 1b", "7"]),
        (r'a"b \1"d "" "\3"', ["a", "b 31", "d"]),
    ],
)  # fmt: skip
def test_substitutions(tmp_path, arguments, words):
    assert Table(tmp_path, f"ANY | ^(3(1))(x?) | EXEC | run {arguments}").plan("31") == ["run", *words]


@pytest.mark.parametrize("action", ["FILE | %Y", "FILE | (01:yy)"])
@pytest.mark.parametrize("created", [1 << 62, -(1 << 62), 1 << 40])
def test_an_impossible_time_fails_only_the_action(tmp_path, action, created):
    with contextlib.suppress(ValueError):
        assert Table(tmp_path, f"ANY | x | {action}").plan("x", created)[0][-1].isdigit()


@pytest.mark.parametrize(
    ("arguments", "capture", "allowed"),
    [
        (r"python3 decode.py -c \1", "a b", True),
        (r"sh script \1 -center \1", "KOUN", True),
        (r"/bin/publish -c \1", "KOUN", True),
        (r'''sh -c "grep -E 'ABC|\1' >g"''', "N0Q", True),
        (r"decode \1", "/pN0QTLX", True),
        (r"decode \1", "/pN0QTLX/../etc", False),
        (r"decode --to=\1", "/etc", False),
        (r"\1 now", "reboot", False),
        (r"env sh -c \1", "reboot", False),
        (r'''sh -c "true; '\1'"''', "reboot", False),
        (r'''sh -c "echo '\1'"''', "';id'", False),
        (r'bash -o pipefail -c "echo \1"', ";id", False),
        (r'python3 -W ignore -c "print(\1)"', "id()", False),
        (r'flock lock -c "echo \1"', ";id", False),
        (r'sh -c -- "echo \1"', ";id", False),
        (r"ssh host echo \1", "a b", False),
    ],
)
def test_only_captures_that_could_do_harm_are_refused_and_check_says_so(tmp_path, arguments, capture, allowed):
    table = Table(tmp_path, f"ANY | ^x(.*) | EXEC | {arguments}")
    if allowed:
        assert capture in " ".join(table.plan(f"x{capture}"))
        return
    with pytest.raises(Unsafe) as refusal:
        table.plan(f"x{capture}")
    assert str(refusal.value) in "".join(table.conf.warnings + table.conf.notes)


@pytest.mark.parametrize("action", [r"PIPE | -close cat \1", r"FILE | \1"])
@pytest.mark.parametrize(
    ("pattern", "identifier", "allowed"),
    [
        (r"^(/data/sat/.*\.nc)", "/data/sat/a/b.nc", True),
        (r"^(/data/sat/.*\.nc)", "/data/sat/../../etc/b.nc", False),
        (r"^(/data/(sat|radar)/.*)", "/data/radar/x", True),
        (r"^(/a/.*|/b/.*)", "/b/x", True),
        (r"^(/a/.*|.*z)", "/etc/z", False),
        (r"^((/a/)?.*)", "/etc/x", False),
        (r"^(/data/\..*)", "/data/../x", False),
        (r"^(/.*)", "/etc/x", False),
        (r"^(/e.*)", "/etc/x", False),
        (r"^(/./.*)", "/./etc/x", False),
    ],
)
def test_what_the_pattern_pins_is_allowed(tmp_path, action, pattern, identifier, allowed):
    table = Table(tmp_path, f"ANY | {pattern} | {action}")
    with contextlib.nullcontext() if allowed else pytest.raises(Unsafe):
        assert table.plan(identifier)[-1] == identifier
        assert not table.conf.warnings


def test_a_pattern_may_spell_out_the_program(tmp_path):
    assert Table(tmp_path, r"ANY | ^(cat|true)/ | EXEC | \1").plan("true/") == ["true"]
    with pytest.raises(Unsafe):
        Table(tmp_path, r"ANY | ^(r.*) | EXEC | \1").plan("rm")


@pytest.mark.parametrize(
    ("entry", "warning", "note"),
    [
        (r"ANY | ^(/.*) | EXEC | cat \1", "refused even for an ordinary product", None),
        (r"ANY | ^(SA.... ....) | EXEC | echo \1", "LDM splits a capture at a blank", None),
        (r"ANY | ^(SA.... ....) | FILE | \1", "part of the file's name", None),
        (r"ANY | ^x(.*) | EXEC | echo \1", None, "LDM splits a capture at a blank"),
        (r"ANY | ^x(....) | FILE | a/\1/b", None, "would add a .."),
        (r"ANY | ^x([a-z]*) | FILE | \1/b", None, "would make a path absolute"),
        (r"ANY | ^x([a-z.]+) | FILE | \1/FORMAT", None, "state directory"),
        (r"ANY | ^x([a-z%]+) | FILE | a\1", None, "which LDM expands"),
    ],
)
def test_what_a_rule_can_refuse_or_change_is_said_beforehand(tmp_path, entry, warning, note):
    conf = Table(tmp_path, entry).conf
    assert [warning in line for line in conf.warnings] == [True] * bool(warning)
    assert not note or note in "".join(conf.notes)


def test_nothing_is_said_of_captures_that_no_rule_can_touch(tmp_path):
    entries = [r"ANY | ^([A-Z]{4}) ([0-3][0-9]) | FILE | \1/(\2:yy)", r'ANY | ^([A-Z]+) | EXEC | sh -c "echo \1"']
    assert Table(tmp_path, *entries).conf.findings == []


@pytest.mark.parametrize(
    "pattern", ["^(X...)_([0-9]{8})_([0-9]{4})", "^KTLX", "xaaa", r"\.gz$", "^L2-BZIP2/(....)/([0-9]+)/.*/[0-9]+/E$"]
)
def test_whole_files_and_older_keys_draw_no_warning(tmp_path, pattern):
    assert Table(tmp_path, f"NEXRAD2 | {pattern} | FILE | f").conf.warnings == []


@pytest.mark.parametrize(
    ("pattern", "reason"), [("^L2-BZIP2/..../[0-9]{15}/", ""), ("ktlx", "upper case"), (r"/\d+/", "letter d")]
)
def test_a_pattern_that_is_meant_for_keys_and_fits_none_does(tmp_path, pattern, reason):
    (warning,) = Table(tmp_path, f"NEXRAD2 | {pattern} | FILE | f").conf.warnings
    assert "can match no Level II key" in warning and reason in warning


@pytest.mark.parametrize(
    "pattern",
    [
        "KTLX",
        "^L2-BZIP2/(K...|T...)/[0-9]{14}/",
        r"\<V0[2-7]\>/0$",
        "^KTLX",
        "ktlx",
        "/[0-9]{15}/",
        "/X/",
        "/E$",
        "0.L",
    ],
)
def test_the_key_lint_agrees_with_the_c_library(pattern):
    matches = any(Pattern(pattern).search(key) is not None for key in (KEY, OLDER_KEY, KEY.replace("4/I", "10/L")))
    assert can_match_key(pattern) == matches


def test_each_cause_is_told_once_with_a_count(tmp_path):
    (warning,) = Table(tmp_path, *(f"ANY | ^{n} | PIPE | no-such-decoder {n}" for n in range(100))).conf.warnings
    assert "pqact.conf:1: the program 'no-such-decoder' cannot be found or run (100 entries: lines 1, 2," in warning
    with pytest.raises(ConfigError, match=r"\A.*EDEX would no longer be told.*\(100 entries.*\Z"):
        Table(tmp_path, *(f"ANY | ^{n} | FILE | -edex {n}" for n in range(100)))


@pytest.mark.parametrize(
    ("layout", "path"),
    [
        ("icd", r"\1/\2\6.raw"),
        ("icd", r"./x/../\1//\2\6.raw"),
        ("icd", r"\1/\2\6.mdm"),
        ("icd", r"\1/\2\6.raw.partial"),
        ("icd", r"\1/%Y%m%d%H%M%S.raw"),
        ("aws", r"\3/\4/\5/\1/\1\2_\6_V06"),
        ("thredds", r"\1/\2/Level2_\1_\2_\7.ar2v"),
        ("gr", r"\1/\1_\2_\6.ar2v"),
        ("{site}.{time:%Y%m%d_%H%M%S}", r"\1.\2_\6"),
    ],
)
@pytest.mark.parametrize("action", ["FILE", "STDIOFILE"])
def test_assembly_serves_an_entry_that_names_its_files(tmp_path, layout, path, action):
    entry, output = f"NEXRAD2 | {KEY_PATTERN} | {action} | {path}", VolumeFiles(Layout(layout))
    table = Table(tmp_path, entry, output=output)
    assert table.is_served(KEY)
    assert ["served by assembly" in warning for warning in table.conf.warnings] == [True]
    for otherwise in ({"assembly": Assembly(enabled=False)}, {"directory": tmp_path}):
        table = Table(tmp_path, entry, output=output, **otherwise)
        assert (table.is_served(KEY), table.conf.warnings) == (False, [])


def test_assembly_serves_only_what_it_stores(tmp_path):
    entry = rf"NEXRAD2 | {KEY_PATTERN} | FILE | \1/\2\6"
    assert not Table(tmp_path, f"{entry}.raw", sites=("KFWS",)).is_served(KEY)
    assert not Table(tmp_path, f"{entry}.bin").is_served(KEY)
    assert not Table(tmp_path, f"{entry}.mdm", output=VolumeFiles(extras="drop")).is_served(KEY)
    assert not Table(tmp_path, r"NEXRAD2 | ^(X...)_(.*) | FILE | \1/\2.raw").is_served("XAAA_20260101154351")


def test_assembly_knows_its_files_through_a_link_and_in_a_command(tmp_path):
    (tmp_path / "link").symlink_to("data")
    table = Table(tmp_path, r"NEXRAD2 | ^L2-BZIP2/(KTLX)/([0-9]*)/ | FILE | link/\1/\2.raw", directory=tmp_path)
    assert table.is_served(KEY) and table.conf.warnings
    named = table.planner.assembly_file_named
    assert (
        named(["sh", "-c", "cat <link/KTLX/20260101154351.raw"], table.info)
        == f"{tmp_path}/data/KTLX/20260101154351.raw"
    )
    assert named(["cat", "other/KTLX/20260101154351.raw"], table.info) is None
