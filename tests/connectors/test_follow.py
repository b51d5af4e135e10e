import json

import pytest

from beamsketch._errors import UsageError
from beamsketch._rows.rows import Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import SECOND
from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files.follow import FollowFeed
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.polling import wall_clock
from beamsketch.connectors.watermark import WatermarkPolicy, WatermarkTracker

SPEC = RowSpec(values=("user",), time="at")
START = 1_356_998_400


def csv(*seconds):
    return "at,user\n" + "".join(f"{START + second},u{second}\n" for second in seconds)


def users(outputs):
    return [user for rows in outputs if isinstance(rows, Rows) for user in rows.columns["user"].to_pylist()]


def rejects(outputs):
    return [output for output in outputs if isinstance(output, Reject)]


class Follower:
    def __init__(self, path, position=None):
        self.feed = FollowFeed(FileOptions((str(path),)), SPEC, interval=0)
        self.position, self.clock = position or {}, WatermarkTracker()

    def poll(self, times=12):
        outputs = []
        for _ in range(times):
            batches = self.feed.poll(self.position, self.clock)
            found = [bad for batch in batches for bad in batch.rejects()]
            found += [batch.rows for batch in batches if batch.rows.size]
            for rows in found:
                if isinstance(rows, Rows) and self.clock.watermark is not None:
                    assert rows.times.min() >= self.clock.watermark
            self.clock.advance(WatermarkPolicy(), wall_clock())
            self.position = json.loads(json.dumps(self.position))
            outputs += found
        return outputs


def test_each_file_is_read_once_and_a_backlog_out_of_order_is_not_late(tmp_path):
    follower = Follower(tmp_path / "*.csv")
    assert follower.poll() == []
    (tmp_path / "part-10.csv").write_text(csv(100, 101))
    (tmp_path / "part-2.csv").write_text(csv(20, 21))
    assert users(follower.poll()) == ["u100", "u101", "u20", "u21"]
    assert follower.clock.watermark == (START + 100) * SECOND
    (tmp_path / "part-11.csv").write_text(csv(110))
    assert users(follower.poll()) == ["u110"]


def test_a_file_is_left_alone_while_it_grows(tmp_path):
    follower = Follower(tmp_path)
    for size in range(1, 5):
        (tmp_path / "a.csv").write_text(csv(*range(size)))
        assert follower.poll(1) == []
    assert len(users(follower.poll())) == 4


def test_growth_after_reading_is_reported_once(tmp_path):
    follower = Follower(tmp_path)
    (tmp_path / "a.csv").write_text(csv(1))
    follower.poll()
    (tmp_path / "a.csv").write_text(csv(1, 2))
    [reject] = follower.poll()
    assert "changed after it was read" in reject.reason


def test_bad_rows_and_bad_files_do_not_stop_the_rest(tmp_path):
    (tmp_path / "a.csv").write_text("when,who\n1,2\n")
    (tmp_path / "b.csv").write_text(csv(1) + "never,ann\n")
    outputs = Follower(tmp_path).poll()
    assert users(outputs) == ["u1"]
    assert [reject.place for reject in rejects(outputs)] == ["rest of file", "line 3"]


def test_a_new_worker_goes_on_from_the_middle_of_a_file(tmp_path):
    (tmp_path / "a.csv").write_text(csv(0) + "never,ann\n" + csv(*range(1, 400_000)).partition("\n")[2])
    first = Follower(tmp_path)
    before = first.poll(3)
    assert 0 < len(users(before)) < 400_000
    after = Follower(tmp_path, first.position).poll(60)
    first.feed.close()
    assert users(before + after) == [f"u{second}" for second in range(400_000)]
    assert len(rejects(before + after)) == 1


def test_a_position_need_not_fall_between_batches(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(csv(1, 2, 3))
    position = {"seen": {str(path): path.stat().st_size}, "queue": [str(path)], "rows": 2, "rejects": 0}
    assert users(Follower(tmp_path, position).poll()) == ["u3"]


@pytest.mark.parametrize(
    ("bad_rows", "stored", "expected"),
    [
        (2, {"rows": 1, "rejects": 2}, (["u2", "u3"], 0)),
        (10_003, {"rows": 0, "rejects": 10_000}, (["u1", "u2", "u3"], 3)),
    ],
)
def test_a_position_that_counts_rejects_apart_loses_and_repeats_nothing(tmp_path, bad_rows, stored, expected):
    path = tmp_path / "a.csv"
    path.write_text(csv(1) + "\n" + "never,ann\n" * bad_rows + csv(2, 3).partition("\n")[2])
    outputs = Follower(
        tmp_path, {"seen": {str(path): path.stat().st_size}, "queue": [str(path)], **stored}
    ).poll()
    assert (users(outputs), len(rejects(outputs))) == expected


def test_files_that_are_cleared_away_are_forgotten(tmp_path):
    follower = Follower(tmp_path)
    for second in range(3):
        for old in tmp_path.iterdir():
            old.unlink()
        (tmp_path / f"{second}.csv").write_text(csv(second))
        assert users(follower.poll()) == [f"u{second}"]
    assert len(follower.position["seen"]) == 1


@pytest.mark.parametrize("path", ["-", "no-such-folder", __file__])
def test_only_folders_and_globs_can_be_followed(path):
    with pytest.raises(UsageError, match="a folder or a glob"):
        ReadFiles(path, follow=True)


def test_files_from_before_a_column_was_added_and_files_of_any_layout(tmp_path):
    follower = Follower(tmp_path)
    (tmp_path / "1.csv").write_text(f"at,city\n{START},Oslo\n")
    (tmp_path / "2.json").write_text(json.dumps([{"at": START + 1}], indent=2))
    (tmp_path / "3.log").write_text(f"#Fields: at user\n{START + 2} ann\n")
    (tmp_path / "4.csv").write_text(f'at,user\n{START + 3},"\\"bo\\" b"\n')
    outputs = follower.poll(16)
    assert (users(outputs), rejects(outputs)) == ([None, None, "ann", '"bo" b'], [])
