"""How many readers and shards a stream gets. `tests/streaming` resumes a real savepoint."""

import json

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beamsketch._errors import UsageError
from beamsketch.connectors.flink_keys import key_group, spread_keys
from beamsketch.pipelines.launch.layout import choose_layout


def layout(*options, readers=None, shards=None, partitions=12, is_on_cluster=True):
    options = PipelineOptions(list(options))
    return choose_layout(options, readers, shards, lambda: partitions, is_on_cluster=is_on_cluster)


def subtasks(keys, parallelism):
    return [key_group(key, 128) * parallelism // 128 for key in keys]


def savepoint(folder, file, **numbers):
    cursor = json.dumps(numbers | {"position": {"0": 7}, "clock": {"lanes": {}}}).encode()
    (folder / "_metadata").write_bytes(b"\x49\x60\x67\x2d")
    with (folder / file).open("ab") as state:
        state.write(b"\0\xff" + cursor)
    return f"--savepoint_path=file:{folder}"


def test_keys_fall_in_the_groups_that_flink_gives_them():
    """These are from `KeyGroupRangeAssignment.assignToKeyGroup(FlinkKey.of(key, VarLongCoder.of()), n)`."""
    keys = 0, 1, 2, 3, 127, 128, 300, 70_000
    assert [key_group(key, 128) for key in keys] == [46, 122, 125, 68, 62, 14, 31, 43]
    assert [key_group(key, 720) for key in keys] == [670, 314, 109, 180, 30, 110, 527, 651]


@pytest.mark.parametrize("parallelism", [2, 3, 7, 16])
def test_a_new_job_uses_every_subtask(parallelism):
    readers, shards = layout(f"--parallelism={parallelism}", partitions=100)
    keys = spread_keys(readers, 128)
    assert subtasks(keys, parallelism) == [key % readers for key in keys] == list(range(parallelism))
    assert len(set(subtasks(range(shards), parallelism))) >= 0.9 * parallelism


def test_the_defaults_yield_to_the_partitions_and_to_the_user():
    assert layout("--parallelism=8", partitions=3).readers == 3
    assert layout("--parallelism=8", readers=1, shards=5) == (1, 5)
    assert layout("--parallelism=8", is_on_cluster=False) == layout() == (1, 1)


@pytest.mark.parametrize("file", ["_metadata", "0a1b-2c3d"])
def test_a_resumed_job_keeps_its_readers_and_shards(tmp_path, file):
    option = savepoint(tmp_path, file, readers=3, shards=11)
    with pytest.raises(UsageError, match="--readers 3, which cannot change"):
        layout(option, readers=8)
    assert layout(option, "--parallelism=8") == layout(f"{option}/_metadata") == (3, 11)


def test_a_savepoint_of_an_earlier_release_has_one_reader(tmp_path, caplog):
    option = savepoint(tmp_path, "_metadata")
    assert (layout(option, "--parallelism=8"), layout(option, shards=4)) == ((1, 1), (1, 4))
    assert not caplog.text


def test_a_savepoint_out_of_reach_takes_the_given_numbers(tmp_path, caplog):
    option = f"--savepoint_path={tmp_path}/on-the-cluster"
    assert layout(option, readers=3, shards=11) == (3, 11)
    assert not caplog.text
    assert layout(option, "--parallelism=8") == (1, 1)
    assert "give them with --readers and --shards" in caplog.text
