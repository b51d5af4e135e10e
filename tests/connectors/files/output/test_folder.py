"""A folder of Parquet files changes whole or not at all."""

import os
from pathlib import Path

import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.staging import refuse_overwriting


def staged_with(folder, *texts):
    staged = StagedFolder.begin(f"{folder}/")
    paths = [staged.begin_part(make_folder=False).path for _ in texts]
    for path, text in zip(paths, texts, strict=True):
        Path(path).write_text(text)
    staged.begin_part(make_folder=False)  # As a worker's failed attempt leaves it.
    for _ in range(2):  # A runner may repeat the step.
        staged.number_parts(paths)
    return staged


def contents(folder):
    return [path.read_text() for path in sorted(folder.iterdir())]


@pytest.mark.parametrize("failing", range(5))
def test_a_failure_at_any_move_leaves_the_earlier_parts(tmp_path, monkeypatch, failing):
    earlier = staged_with(tmp_path, "a", "b", "c")
    earlier.publish()
    earlier.discard()
    later = staged_with(tmp_path, "x", "y")
    rename, calls = os.rename, iter(range(99))

    def unreliable(source, destination):
        if next(calls) == failing:
            raise OSError(5, "Input/output error")
        rename(source, destination)

    monkeypatch.setattr(os, "rename", unreliable)
    with pytest.raises(DataError, match="Input/output error"):
        later.publish()
    later.discard()
    assert contents(tmp_path) == ["a", "b", "c"]


def test_a_folder_that_was_never_published_is_removed(tmp_path):
    staged_with(tmp_path / "new", "a").discard()
    assert list(tmp_path.iterdir()) == []


def test_an_output_folder_may_not_hold_an_input_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out/deep").mkdir(parents=True)
    for name in ("out/deep/in.csv", "outer.csv"):
        Path(name).touch()
    Path("link.csv").symlink_to("out/deep/in.csv")
    Path("out/link.csv").symlink_to("../outer.csv")
    for folder, held in [
        ("out/", "out/deep/in.csv"),
        ("out/", "link.csv"),
        ("out/", "out/link.csv"),
        ("./", "outer.csv"),
        ("gs://b/out/", "gs://b/out/a"),
    ]:
        with pytest.raises(UsageError, match="holds the input"):
            refuse_overwriting([folder], [held])
    refuse_overwriting(["out/"], ["outer.csv", "-", "gs://b/out/a"])
