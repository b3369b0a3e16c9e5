import contextlib
import io
import json
import os
import pty
import termios

import pytest
import structlog

from ldmingest.runtime import log
from ldmingest.runtime.log import LogWriter
from ldmingest.runtime.logformat import renderer


def test_repeated_warnings_are_held_back_and_then_counted():
    now, passed = 0, []
    limit = log.RepeatLimiter(lambda: now)
    for now, reason in [*((second, "a") for second in range(10)), (10, "b"), (61, "a")]:
        try:
            passed.append((now, limit(None, "warning", {"event": "bad", "reason": reason}).get("repeats_not_shown")))
        except structlog.DropEvent:
            continue
    assert passed == [(0, None), (1, None), (2, None), (10, None), (61, 7)]


def test_text_from_the_network_cannot_forge_a_log_line():
    line = {"key": "x\n\x1b[2Jforged", "event": "product"}
    text, as_json = (renderer(style, io.StringIO())("info", line) for style in ("text", "json"))
    assert text.isprintable()
    assert as_json.startswith('{"event": "product"')
    assert json.loads(as_json)["key"] == line["key"]


@pytest.mark.parametrize("style", ["text", "json"])
def test_only_the_journal_gets_priorities(tmp_path, monkeypatch, style):
    with (tmp_path / "journal").open("w") as journal, (tmp_path / "file").open("w") as file:
        found = os.fstat(journal.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{found.st_dev}:{found.st_ino}")
        assert [renderer(style, journal)(level, {"event": "e"})[:3] for level in ("info", "warning")] == ["<6>", "<4>"]
        assert not renderer(style, file)("warning", {"event": "e"}).startswith("<")


def test_lines_fit_a_terminal():
    ours, theirs = pty.openpty()
    with open(ours, "rb"), open(theirs, "w") as terminal:
        termios.tcsetwinsize(theirs, (24, 60))
        text = renderer("auto", terminal)("info", {"event": "problem", "cause": "word " * 40})
    assert max(map(len, text.splitlines())) <= 60
    assert text.count("word") == 40


def test_a_log_that_nobody_reads_drops_lines_and_blocks_nobody():
    reading, writing = os.pipe()
    writer = LogWriter(writing)
    for number in range(5000):
        writer.write(f"{number:999d}")
    assert writer.is_blocked
    assert writer.dropped > 2000
    with contextlib.closing(open(reading, "rb")) as reader:
        kept = [int(reader.readline()) for _ in range(5000 - writer.dropped)]
    assert kept == sorted(set(kept))
    writer.flush(10)
    assert not writer.is_blocked
    os.close(writing)
