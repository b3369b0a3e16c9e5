"""A program's error output, on its way to ours."""

import os

import pytest

from ldmingest.outputs.command import ErrorOutput


@pytest.mark.parametrize(("written", "passed_on"), [(b"", ""), (b"oops", "oops\n"), (b"oops\n", "oops\n")])
def test_the_last_line_is_ended_so_that_the_next_log_line_stays_whole(capfd, written, passed_on):
    with ErrorOutput() as errors:
        os.write(errors.descriptor, written)
    errors._copying.result()
    assert capfd.readouterr().err == passed_on
