import contextlib
from pathlib import Path

import psycopg

from beamsketch.connectors.kafka.source import ReadKafka
from scripts.services import Postgres
from tests.streaming.counting import COLUMNS, Counts, events


def listeners(process):
    """The hosts on which a process listens, in the hexadecimal of /proc/net."""
    sockets = set()
    for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            sockets.add(str(descriptor.readlink()))
    tables = (Path("/proc/net", name) for name in ("tcp", "tcp6"))
    rows = (line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:])
    return {row[1].partition(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets}


def test_every_server_listens_on_loopback_only(flink, flink_job_server, kafka, postgres, prism_server, topic):
    # The task manager opens its ports for workers only while a job runs.
    counts = Counts(flink.folder)
    topic.send(0, events(0))
    flink.submit(counts.of(ReadKafka(topic.url, **COLUMNS)))
    flink.wait_for(lambda: counts.written("read"))
    servers = [flink.cluster.job_manager, *flink.cluster.task_managers, flink_job_server.server]
    for process in (*servers, kafka.broker, postgres.server, prism_server.server):
        assert listeners(process) == {"0100007F"}, process.log


def test_a_second_object_controls_the_same_server_and_data_outlives_a_stop(postgres):
    with psycopg.connect(postgres.url) as connection:
        connection.execute("create table kept as select 7 as n")
    first, again = postgres.server.pid, Postgres(postgres.folder)
    again.start()
    assert again.server.pid == first
    again.stop()
    assert postgres.server.pid is None
    postgres.start()
    with psycopg.connect(postgres.url) as connection:
        assert connection.execute("select n from kept").fetchall() == [(7,)]
