"""A job of the last release is stopped on a real cluster, and today's code goes on from its savepoint."""

import json
import random
import subprocess
import sys
import tarfile
from collections import defaultdict
from pathlib import Path

import pytest

from scripts.services import FlinkJobServer, worker_options
from scripts.services.cache import cached
from scripts.services.service import run
from tests import exact
from tests.running import read_jsonl
from tests.streaming.engines import CHECKOUT, FlinkEngine

RELEASE = "95ad3625dcfdfe6a45946aa6832c096316883710"
METRICS = [{"kind": "distinct", "column": "user"}, {"kind": "f2", "column": "page"}]


def install_release(folder):
    """Installs the package alone. It runs on the libraries that today's code has."""
    git = ["git", "-C", CHECKOUT]
    if subprocess.run([*git, "cat-file", "-e", RELEASE], capture_output=True, check=False).returncode:
        run([*git, "fetch", "--depth=1", "origin", RELEASE])  # A shallow clone does not have it.
    run([*git, "archive", f"--output={folder / 'source.tar'}", RELEASE])
    with tarfile.open(folder / "source.tar") as archive:
        archive.extractall(folder / "source", filter="data")
    run(
        [sys.executable, "-m", "pip", "install", "--no-deps", f"--target={folder / 'lib'}", folder / "source"]
    )
    # The script names the Python of this environment, which may be gone when the cache is next used.
    worker = folder / "lib" / "bin" / "beamsketch-worker"
    worker.write_text("#!/usr/bin/env python\n" + worker.read_text().partition("\n")[2])


@pytest.fixture
def flink_on_rocksdb(rocksdb_cluster, tmp_path):
    rocksdb_cluster.start()
    engine = FlinkEngine(None, tmp_path, rocksdb_cluster)
    yield engine
    engine.cancel()


def test_a_savepoint_of_the_last_release_resumes(command, flink_on_rocksdb, topic, tmp_path):
    flink, released = flink_on_rocksdb, cached(f"beamsketch-{RELEASE[:7]}", install_release) / "lib"
    rows = sorted(exact.visits(random.Random(0), 900), key=lambda row: row["at"])
    job = {
        "source": {"path": topic.url, "idle_after": "1h"},
        "time": {"column": "at"},
        "window": {"size": "16m", "every": "2m", "early": "1s", "lateness": "4m"},
        "by": ["site"],
        "metrics": METRICS,
        "shards": 2,
        "sinks": [{"path": f"{tmp_path}/out/rows.jsonl"}],
    }
    (tmp_path / "job.yaml").write_text(json.dumps(job))

    def start(code, scripts, *options):
        """The launcher and the workers both run the `code` in a folder."""
        variables = {"PYTHONPATH": str(code)}
        path = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
        options = [
            flink.name_next_job(),
            f"--flink_master={flink.cluster.address}",
            f"--flink_job_server_jar={FlinkJobServer.fetch()}",
            "--parallelism=2",
            "--number_of_execution_retries=0",
            *worker_options(tmp_path, str(scripts / "python"), variables | path),
            *options,
        ]
        quoted = " ".join(f"'{option}'" for option in options)
        return command(f"run --config job.yaml --runner FlinkRunner -- {quoted}", **variables)

    def send(some):
        for partition in range(3):
            topic.send(partition, [row | {"at": row["at"].isoformat()} for row in some[partition::3]])

    def panes():
        return [row for path in tmp_path.glob("out/rows-*") for row in read_jsonl(path)]

    def has_counted(sent):
        """Each row is in eight windows."""
        latest = {
            (row["window_end"], row["site"]): row["count"] + row["nulls"]
            for row in sorted(panes(), key=lambda row: row["pane"])
        }
        return sum(latest.values()) == 8 * sent

    send(rows[:450])
    old = start(released, released / "bin")
    old.wait_for(lambda: has_counted(450) and any(row["timing"] == "on_time" for row in panes()))
    send(rows[450:600])
    savepoint = flink.stop_at_savepoint()
    old.finish()
    assert b'"version": 1' in b"".join(map(Path.read_bytes, Path(savepoint.removeprefix("file:")).iterdir()))

    # With the earlier messages gone, only the savepoint can know what they held.
    topic.forget_before_offset(150)
    send(rows[600:])
    new = start(CHECKOUT, Path(sys.executable).parent, f"--savepoint_path={savepoint}")
    new.wait_for(lambda: has_counted(900))
    years_later = rows[-1] | {"at": rows[-1]["at"].replace(year=2024), "site": "last"}
    send([years_later] * 6)

    def timings():
        by_window = defaultdict(list)
        for row in sorted(panes(), key=lambda row: row["pane"]):
            if row["site"] != "last" and row["metric"] == "distinct":
                by_window[row["window_end"], row["site"]].append((row["pane"], row["timing"]))
        return by_window.values()

    new.wait_for(lambda: all(given[-1][1] == "on_time" for given in timings()))
    for given in timings():
        assert given == list(enumerate(["early"] * (len(given) - 1) + ["on_time"]))
    on_time = [row for row in panes() if row["timing"] == "on_time" and row["site"] != "last"]
    exact.check(on_time, rows, METRICS, ["site"], exact.periodic(960, 120))
    flink.wait_for_checkpoint()
