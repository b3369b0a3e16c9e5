"""What `replay` says about a folder of faulty files."""

from ldmingest.cli.replay.files import cut_files
from tests.support.radar import Scan


def test_every_file_that_is_cut_off_or_left_out_is_named(tmp_path, capsys):
    for number in range(1, 6):
        (tmp_path / f"cut-{number}.raw").write_bytes(Scan(number=number).whole[:-10])
        (tmp_path / f"junk-{number}.raw").write_bytes(b"junk")
    assert len(cut_files([tmp_path])) == 5
    said = capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir() if file.name not in said] == []
