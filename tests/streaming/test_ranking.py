"""A ranking over several shards on Prism, as a SQL table shows it pane after pane."""

import sqlite3
from contextlib import closing

from beamsketch.pipelines.job.file import validate
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import read_live
from beamsketch.pipelines.stream import summarize_stream
from tests.running import write_jsonl


def test_keys_enter_and_leave_a_table_with_early_on_time_and_late_panes(prism, tmp_path):
    (tmp_path / "in").mkdir()
    settings = {
        "source": {"path": f"{tmp_path}/in/*.jsonl", "follow": True, "idle_after": "1h"},
        "time": {"column": "at"},
        "window": {"size": "1m", "early": "1s", "lateness": "1h"},
        "by": "key",
        "metrics": {"kind": "count", "column": "key", "name": "visits"},
        "having": "visits > 1",
        "ascending": True,
        "limit": 2,
        "shards": 3,
        "sinks": {"path": f"sqlite:///{tmp_path}/out.db", "wide": True},
    }
    job = validate(Job, settings)

    def send(name, minute, **counts):
        rows = [
            {"at": f"2025-03-01T10:{minute:02}:10Z", "key": key}
            for key, n in counts.items()
            for _ in range(n)
        ]
        write_jsonl(tmp_path / "hidden", rows)
        (tmp_path / "hidden").rename(tmp_path / "in" / f"{name}.jsonl")

    def wait_for(timing, **counts):
        def shown():
            with closing(sqlite3.connect(tmp_path / "out.db", timeout=60)) as connection:
                query = (
                    "SELECT key, visits, timing FROM beamsketch WHERE window_start = '2025-03-01T10:00:00Z'"
                )
                return sorted(connection.execute(query))

        prism.wait_for(lambda: shown() == [(key, count, timing) for key, count in counts.items()])

    send(1, 0, a=2, b=3, c=4, d=5, e=6, f=1)
    prism.submit(lambda pipeline: summarize_stream(pipeline | "Read" >> read_live(job, connect=True), job))
    wait_for("early", a=2, b=3)
    send(2, 0, a=9)
    wait_for("early", b=3, c=4)
    send(3, 5, later=3)
    wait_for("on_time", b=3, c=4)
    send(4, 0, b=9, c=9, f=1)
    wait_for("late", d=5, f=2)
