"""What a scour.conf means, and what a round removes and spares."""

import asyncio
import os
import threading

import pytest

from ldmingest.config.sections import Scour
from ldmingest.config.settings import Config
from ldmingest.pqact.scour import rounds, walk
from ldmingest.pqact.scour.conf import read_scour_conf
from ldmingest.pqact.scour.preview import preview
from ldmingest.runtime.problems import Problems
from tests.support.clocks import DAY, Machine


class Site:
    def __init__(self, folder):
        self.folder, self.data, self.machine = folder, folder / "data", Machine(1_700_000_000.0)
        self.problems = Problems()
        self.rounds = rounds.Rounds(self.machine.clock(), self.problems)
        self.data.mkdir()

    def conf(self, text, **settings):
        (self.folder / "scour.conf").write_text(text)
        config = Config(data_dir=self.data, state_dir=self.data / "x/state")
        return read_scour_conf(Scour(self.folder / "scour.conf", **settings), config)

    def make(self, *names, days=9, link_to=None):
        for name in names:
            path = self.data / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.symlink_to(link_to) if link_to else path.write_bytes(b"12345")
            self.age(name, days)

    def age(self, name, days):
        os.utime(self.data / name, (self.machine.wall() - days * DAY,) * 2, follow_symlinks=False)

    async def scour(self, text, **settings):
        """What is left afterwards."""
        conf = self.conf(text, **settings)
        self.rounds.use(conf)
        await self.rounds.run_round(self.rounds._conf)
        return {str(p.relative_to(self.data)) for p in self.data.rglob("*") if p.is_symlink() or not p.is_dir()}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize(
    ("age", "hours"), [("2", 48), ("1-12", 36), ("-06", 6), ("-00:30", 0.5), ("010", 240), ("08-09:15", 201.25)]
)
def test_an_age_means_what_it_says(site, age, hours):
    assert site.conf(f"x {age}").rules[0].max_age == hours * 3600


@pytest.mark.parametrize(
    "line",
    [
        "x",
        "x 1 a b",
        "x 1 #old",
        "x 1.5",
        "x -",
        "x 1-120000",
        "x 7d",
        "~ 1",
        "~/ 1",
        "~root/. 1",
        "/ 1",
        "~no-one/x 1",
    ],
)
async def test_a_bad_line_is_skipped_and_shown(site, line):
    site.make("x/a", "y/a")
    conf = site.conf(f"# first\n{line}\ny 1")
    assert ([rule.line for rule in conf.rules], [finding.line for finding in conf.skipped]) == ([3], [2])
    assert await site.scour(f"# first\n{line}\ny 1") == {"x/a"}
    assert ["scour.conf:2: " in problem.cause for problem in site.problems.current()] == [True]


async def test_old_files_that_fit_go_and_the_shortest_age_wins(site):
    site.make("x/old", "x/.old", "x/deep/er/old", "y/a.txt", "y/b.txt", "y/b.bin", "z/old")
    site.make("x/new", "x/deep/day", days=1.4)
    left = await site.scour(f"x 1-12\n{site.data}/x/deep 1\ny\t1\t[^a].txt\n")
    assert left == {"x/new", "y/a.txt", "y/b.bin", "z/old"}
    assert (site.rounds.totals.removed_files, site.rounds.totals.removed_bytes) == (5, 25)
    assert (site.data / "x/deep/er").is_dir() and not site.problems.current()


async def test_no_link_leads_out_of_the_tree(site):
    site.make("out/file", "x/old")
    site.make("x/new", days=0)
    links = {"x/file": "../out/file", "x/folder": "../out", "x/disk": "/no/such/disk", "x/latest": "new", "top": "x"}
    for name, target in (links | {"x/left-over": "gone"}).items():
        site.make(name, link_to=target)
    assert await site.scour("top 1") == {"out/file", "x/new", *links}


async def test_a_folder_that_is_swapped_for_a_link_is_not_entered(site, monkeypatch):
    site.make("out/file", "x/sub/file")

    def swap(self, name, status):
        if name == "sub":
            (site.data / "x/sub").rename(site.data / "moved")
            (site.data / "x/sub").symlink_to("../out")
        return False

    monkeypatch.setattr(walk.Pass, "_is_protected", swap)
    assert "out/file" in await site.scour("x 1")


async def test_state_directories_and_excluded_ones_are_spared(site):
    spared = {"x/state/ledger.db", "x/state/spool/a", "x/.ldmingest/FORMAT", "x/keep/deep/a"}
    site.make("x/a", *spared)
    site.make("link", link_to="x/state/spool")
    (site.folder / "excludes").write_text(f"{site.data}/x/keep/\n")
    left = await site.scour(". 0\nx/state 0\nlink 0\nx/keep/deep 0", exclude_file=site.folder / "excludes")
    assert (left, len(site.problems.current())) == ({*spared, "link"}, 3)


async def test_empty_directories_go_only_when_asked_and_old(site):
    site.make("x/old/a", "x/new/a")
    for name in ("x/old", "x"):
        site.age(name, 9)
    site.age("x/new", 0)
    await site.scour("x 1", remove_empty_directories=True)
    assert os.listdir(site.data / "x") == ["new"]


async def test_a_clock_that_jumps_ahead_makes_no_file_old(site):
    site.make("x/a", days=1)
    site.machine.error = 30 * DAY
    assert await site.scour("x 7") == {"x/a"}
    site.machine.wait(6.1 * DAY)
    assert await site.scour("x 7") == set()


async def test_trouble_with_one_directory_stays_there_and_shows_until_it_is_over(site, monkeypatch):
    site.make("hung/a", "locked/a", "fine/a")
    answer, scandir, unlink = threading.Event(), os.scandir, os.unlink

    def is_in(name, descriptor):
        return isinstance(descriptor, int) and os.path.samestat(os.fstat(descriptor), os.stat(site.data / name))

    def hang(folder):
        if is_in("hung", folder):
            answer.wait()
        return scandir(folder)

    def refuse(name, dir_fd):
        if is_in("locked", dir_fd):
            raise PermissionError(13, "Permission denied")
        unlink(name, dir_fd=dir_fd)

    text = "hung 1\nlocked 1\nmissing 1\nfine 1"
    with monkeypatch.context() as patched:
        patched.setattr(site.rounds._calls, "patience", 0.5)
        patched.setattr(os, "scandir", hang)
        patched.setattr(os, "unlink", refuse)
        for _ in range(2):
            assert await site.scour(text) == {"hung/a", "locked/a"}
    causes = [problem.cause for problem in site.problems.current()]
    assert [w in c for w, c in zip(("not answered", "denied", "not exist"), causes, strict=True)] == [True] * 3
    answer.set()
    (site.data / "missing").mkdir()
    while await site.scour(text):
        await asyncio.sleep(0.01)
    assert not site.problems.current()


def test_a_preview_names_what_would_go_and_removes_nothing(site):
    site.make(*(f"x/{n}" for n in range(8)))
    conf = site.conf("x 1-12\nmissing 1")
    short, long = preview(conf, every_file=False), preview(conf, every_file=True)
    assert short.lines[0].endswith("older than 1 day 12 hours; 8 files (40 bytes) would go now")
    assert (len(short.lines), long.lines[1:]) == (7, [f"  {site.data}/x/{n}" for n in range(8)])
    assert ([doubt.line for doubt in short.doubts], len(os.listdir(site.data / "x"))) == ([2], 8)


@pytest.mark.parametrize(
    ("line", "warns"), [(". 1", True), (".. 1 *.raw", True), ("link 1", True), (". 1 *.txt", False), ("x 1", False)]
)
def test_a_preview_warns_of_a_line_that_covers_assembled_volumes(site, line, warns):
    site.make("x/a")
    site.make("link", link_to=".")
    doubts = preview(site.conf(line), every_file=False).doubts
    assert ["assembled volumes" in doubt.cause for doubt in doubts] == [True] * warns


def test_a_preview_warns_of_a_line_that_covers_the_configuration(site):
    assert [
        "this very file" in doubt.cause for doubt in preview(site.conf(".. 1 *.conf"), every_file=False).doubts
    ] == [True]
