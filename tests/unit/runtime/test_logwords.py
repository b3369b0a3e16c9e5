import os

import pytest

from ldmingest.runtime.logformat import as_error, as_fields, as_sentence, renderer

VOLUME = {"event": "volume complete", "site": "KTLX", "path": "KTLX/1.raw", "records": 55, "bytes": 1_762_747}


def test_people_get_words_and_files_keep_the_fields():
    assert " ".join(as_sentence(VOLUME)) == "volume complete: KTLX/1.raw (55 records, 1.76 MB)"
    assert as_fields(VOLUME)[-2:] == ["records=55", "bytes=1762747"]
    assert as_sentence({"event": "down", "retry_in": 90.0}) == ["down", 'retry_in="1 minute 30 seconds"']


def test_a_line_that_lacks_a_field_of_its_sentence_still_shows_the_rest():
    assert as_sentence({"event": "problem", "what": "{x}"}) == ["problem", "what={x}"]


@pytest.mark.parametrize(
    ("style", "wish", "start"), [("auto", "text", "<4>volume"), ("json", "text", "<4>{"), ("auto", "", "<4>{")]
)
def test_the_unit_chooses_the_format_only_if_the_user_has_not(tmp_path, monkeypatch, style, wish, start):
    with (tmp_path / "journal").open("w") as journal, (tmp_path / "file").open("w") as file:
        found = os.fstat(journal.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{found.st_dev}:{found.st_ino}")
        monkeypatch.setenv("LDMINGEST_JOURNAL", wish)
        assert renderer(style, journal)("warning", VOLUME).startswith(start)
        assert renderer(style, file)("warning", VOLUME).startswith("{")
        assert (as_error("bad", journal), as_error("bad", file)) == ("<3>bad", "bad")
