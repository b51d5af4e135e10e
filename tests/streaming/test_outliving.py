"""A batch job on a runner that goes on when the command has ended."""

import csv
import shlex
import signal
import sys
from pathlib import Path

from scripts.services import worker_options
from tests.streaming.engines import CHECKOUT, eventually


def test_workers_publish_the_outputs_after_ctrl_c(command, prism_server, tmp_path):
    (tmp_path / "in.csv").write_text("id,n\na,1\nb,2\nc\n")
    workers = worker_options(tmp_path, sys.executable, {"PYTHONPATH": str(CHECKOUT)})
    # The worker waits at its start until the command has ended.
    script, started, go = tmp_path / "worker.sh", tmp_path / "started", tmp_path / "go"
    wait = f"touch '{started}'\nuntil test -e '{go}'; do sleep 0.1; done\n"
    script.write_text(script.read_text().replace("\nexec ", f"\n{wait}exec "))
    job = command(
        "run in.csv --distinct id -o out/a.csv -o out/folder/ --rejects out/bad.jsonl --debug "
        f"--runner PortableRunner -- --job_endpoint={prism_server.endpoint} {shlex.join(workers)}",
        PYTHONPATH=str(CHECKOUT),
    )
    try:
        job.wait_for(lambda: started.exists() and "Job state changed to RUNNING" in job.err)
        job.process.send_signal(signal.SIGINT)
        assert "workers will publish out/a.csv" in job.finish(130).err
        assert not (tmp_path / "out/a.csv").exists()
    finally:
        go.touch()
    out = tmp_path / "out"
    expected = [
        Path(name) for name in ("a.csv", "bad.jsonl", "folder", "folder/beamsketch-00000-of-00001.parquet")
    ]
    eventually(lambda: sorted(path.relative_to(out) for path in out.rglob("*")) == expected)
    assert [float(row["estimate"]) for row in csv.DictReader((out / "a.csv").read_text().splitlines())] == [2]
    assert len((out / "bad.jsonl").read_text().splitlines()) == 1
