"""Results are replaced all together or not at all."""

from pathlib import Path

import pytest

from service.cli.writing import staging_folder
from service.errors import UserError
from tests.support.site import configure


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def hold_open(monkeypatch, held):
    """As on Windows, where a file that a spreadsheet has open can be neither moved nor replaced."""
    replace = Path.replace

    def refusing(source, target):
        if held in (source, target):
            raise PermissionError(13, "Access is denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)


def write(out, *names, obsolete=()):
    with staging_folder(out, obsolete) as scratch:
        for name in names:
            (scratch / name).write_text("new")


@pytest.fixture
def out(tmp_path):
    for name in "ace":
        (tmp_path / name).write_text("old")
    return tmp_path


def test_a_replay_keeps_all_the_old_results_if_one_is_held_open(tmp_path, command, monkeypatch):
    def replay(reading, status=0):
        Path("data.csv").write_text("time,power,T\n" + "".join(f"{k},1,{reading}\n" for k in range(6)))
        return command("replay", configure(tmp_path), "data.csv", "--out", "out", status=status)

    replay(304)
    before = contents(Path("out"))
    with monkeypatch.context() as patch:
        hold_open(patch, held := Path("out/revised.csv"))
        assert f"{held} cannot be replaced" in replay(305, status=2)
    assert contents(Path("out")) == before
    replay(305)
    after = contents(Path("out"))
    assert after.keys() == before.keys()
    assert after["estimates.csv"] != before["estimates.csv"]


@pytest.mark.parametrize("held", "abcde")
def test_a_failure_at_any_file_is_undone(out, monkeypatch, held):
    hold_open(monkeypatch, out / held)
    with pytest.raises(UserError, match="Close any program"):
        write(out, *"abcd", obsolete=["e"])
    assert contents(out) == dict.fromkeys("ace", b"old")


def test_only_written_and_obsolete_files_change(out):
    write(out, "a", "b", obsolete=["c", "absent"])
    assert contents(out) == {"a": b"new", "b": b"new", "e": b"old"}


def test_a_folder_with_a_results_name_is_spared(out):
    (out / "b").mkdir()
    with pytest.raises(UserError, match="is a folder"):
        write(out, "a", "b")
    assert ((out / "a").read_text(), (out / "b").is_dir()) == ("old", True)
