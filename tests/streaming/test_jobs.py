"""`beamsketch run` from a real broker, on real engines, against the same job run on a file."""

import contextlib
import csv
import datetime as dt
import gzip
import json
import random
import signal
from pathlib import Path

import psycopg
import pytest
from confluent_kafka import Consumer, TopicPartition
from psycopg.rows import dict_row

from scripts.services import FlinkJobServer, worker_options
from tests import exact
from tests.running import read_jsonl, write_jsonl
from tests.streaming.commands import INSTALLED
from tests.streaming.engines import FlinkEngine, eventually

JOB = """
source: {path: flights.jsonl, null_values: [NA], idle_after: 1h}
time: {column: time_hour, max_delay: 6h}
window: {size: 1d}
by: [carrier]
metrics:
  - {kind: distinct, column: tailnum}
  - {kind: f2, column: dest}
  - {kind: top, column: dest, k: 3}
  - {kind: majority, column: origin}
"""
YEARS_LATER = [{"time_hour": "2016-01-01T00:00:00Z"}] * 2


@pytest.fixture(scope="module")
def flights(shared_data):
    """Out of order by up to five hours."""
    with gzip.open(shared_data / "flights.csv.gz", "rt") as file:
        rows = [
            {name: row[name] for name in ("time_hour", "carrier", "tailnum", "origin", "dest")}
            for row in csv.DictReader(file)
        ]
    rng = random.Random(0)
    return sorted(
        rows,
        key=lambda row: dt.datetime.fromisoformat(row["time_hour"]).timestamp() + rng.uniform(0, 5 * 3600),
    )


def send(topic, rows):
    for partition in range(3):
        for start in range(0, len(rows), 150_000):
            topic.send(partition, rows[start : start + 150_000][partition::3])


def close_all_windows(topic):
    for partition in range(3):
        topic.send(partition, YEARS_LATER)


def comparable(rows):
    times = ("window_start", "window_end")
    return sorted(
        (
            tuple(
                exact.seconds(value) if name in times else value
                for name, value in row.items()
                if name not in ("pane", "timing")
            )
            for row in rows
        ),
        key=lambda row: (*row[:5], row[5] or ""),
    )


def batch_answer(cli, rows, flags=""):
    Path("job.yaml").write_text(JOB)
    write_jsonl("flights.jsonl", rows)
    return comparable(cli.rows(f"run --config job.yaml {flags}"))


@pytest.fixture
def cluster(flink_cluster, tmp_path):
    yield from commands_to(flink_cluster, tmp_path)


@pytest.fixture
def two_task_managers(rocksdb_cluster, tmp_path):
    yield from commands_to(rocksdb_cluster, tmp_path)


def commands_to(flink_cluster, tmp_path):
    """With `.flags()`, which sends a job there, to workers that run from the built wheel."""
    assert (INSTALLED / "beamsketch-worker").exists(), "make test-streaming installs the wheel"
    flink_cluster.start()
    engine = FlinkEngine(None, tmp_path, flink_cluster)
    options = [
        f"--flink_master={flink_cluster.address}",
        f"--flink_job_server_jar={FlinkJobServer.fetch()}",
        "--parallelism=2",
        *worker_options(tmp_path, str(INSTALLED / "python")),
    ]
    engine.flags = lambda: (
        f"--runner FlinkRunner -- {engine.name_next_job()} " + " ".join(f"'{each}'" for each in options)
    )
    yield engine
    engine.cancel()


def results_in(folder):
    return [row for path in Path(folder).glob("[!.]*.jsonl") for row in read_jsonl(path)]


def test_the_flights_through_kafka_on_flink(cli, command, cluster, topic, flights):
    expected = batch_answer(cli, flights)
    job = command(
        f"run --config job.yaml {topic.url} -o out/daily.jsonl --save-sketches kept/daily.parquet "
        f"--shards 1 {cluster.flags()}"
    )
    send(topic, flights[:50_000])
    early_in_the_year = job.wait_for(lambda: list(Path("out").glob("daily-20130201*")))
    assert len(early_in_the_year) == 1
    send(topic, flights[50_000:])
    close_all_windows(topic)
    job.wait_for(lambda: len(list(Path("kept").glob("daily-*"))) == 366)
    results = results_in("out")
    assert {(row["pane"], row["timing"]) for row in results} == {(0, "on_time")}
    assert comparable(results) == expected
    cluster.wait_for_checkpoint()
    monthly = "--window 1mo --by carrier"
    assert cli.rows(f"rollup kept {monthly}") == cli.rows(f"run --config job.yaml {monthly}")


def test_nothing_is_lost_or_counted_twice_through_crashes_and_a_savepoint(
    cli, command, two_task_managers, kafka, topic, postgres, flights
):
    """With the default of two readers, on RocksDB. Partitions 0 and 2 are the first reader's."""
    cluster = two_task_managers
    rows = flights[:40_000]
    expected = batch_answer(cli, rows, "--window 1w")
    line = f"run --config job.yaml {topic.url} --window 1w --early 1s --consumer-group monitored"
    line += f" -o '{postgres.url}?table=crashes'"

    def start(*options, flags=""):
        return command(f"{line} {flags} {cluster.flags()} --checkpointing_interval=1000 {' '.join(options)}")

    def table():
        with psycopg.connect(postgres.url, row_factory=dict_row) as connection:
            exists = connection.execute("SELECT to_regclass('crashes') AS name").fetchone()["name"]
            return (
                connection.execute("SELECT * FROM crashes WHERE carrier IS NOT NULL").fetchall()
                if exists
                else []
            )

    def catches_up(job, sent):
        """Running results make the table equal a batch run over whatever has been sent."""
        answer = batch_answer(cli, rows[:sent], "--window 1w")
        job.wait_for(lambda: comparable(table()) == answer)

    def shares():
        return sorted(
            [(name, count) for name, count in metrics.items() if name.startswith("messages_read")]
            for metrics in cluster.metrics_by_task_manager().values()
        )

    job = start(flags="--shards 3")
    send(topic, rows[:8000])
    catches_up(job, 8000)
    job.wait_for(lambda: shares() == [[("messages_read_reader_0", 5333)], [("messages_read_reader_1", 2667)]])
    cluster.wait_for_checkpoint()

    send(topic, rows[8000:16_000])
    job.wait_for(lambda: sum(row["count"] for row in table() if row["metric"] == "f2") > 8000)
    for number, sent in enumerate([18_000, 20_000]):
        restored = cluster.checkpoints()["counts"]["restored"]
        cluster.cluster.kill_task_manager(number)
        send(topic, rows[sent - 2000 : sent])
        cluster.cluster.start()
        catches_up(job, sent)
        job.wait_for(lambda before=restored: cluster.checkpoints()["counts"]["restored"] > before)
    assert "The job failed, and Flink restarts it" in job.err

    send(topic, rows[20_000:24_000])
    kafka.kill()
    kafka.start()
    send(topic, rows[24_000:28_000])
    catches_up(job, 28_000)

    send(topic, rows[28_000:32_000])
    savepoint = cluster.stop_at_savepoint()
    job.finish()
    # With the earlier messages gone, only the savepoint can know what they held.
    topic.forget_before_offset(28_000 // 3 - 10)
    send(topic, rows[32_000:])
    # A new job would have two shards, so the three must come from the savepoint.
    job = start(f"--savepoint_path={savepoint}")
    close_all_windows(topic)
    job.wait_for(lambda: comparable(row for row in table() if row["timing"] == "on_time") == expected)
    assert comparable(table()) == expected
    job.wait_for(lambda: sum(topic.committed("monitored")) == len(rows) + 3 * len(YEARS_LATER))

    def is_seen_to_have_caught_up():
        metrics = {k: v for each in cluster.metrics_by_task_manager().values() for k, v in each.items()}
        behind = (dt.datetime.now(dt.UTC) - dt.datetime(2016, 1, 1, tzinfo=dt.UTC)).total_seconds() * 1000
        return all(
            metrics.get(f"consumer_lag_reader_{n}") == 0
            and metrics.get(f"watermark_delay_ms_reader_{n}") == pytest.approx(behind, abs=86_400_000)
            for n in range(2)
        )

    job.wait_for(is_seen_to_have_caught_up)


def test_prism_by_default_with_tls_secrets_bad_messages_and_a_kafka_sink(
    cli, command, kafka, topic, other_topic, flights
):
    rows = flights[:3000]
    expected = batch_answer(cli, rows)
    send(topic, rows)
    topic.send(0, [b"{not json", {"carrier": "no time"}])
    settings = {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "sasl.username": kafka.username}
    secure = " ".join(
        f"--kafka-setting {name}={value}"
        for name, value in {**settings, "ssl.ca.location": kafka.certificate}.items()
    )
    line = f"run --config job.yaml kafka://{kafka.secure_address}/{topic.name} {secure}"
    line += " --kafka-secret sasl.password=SECRET"
    line += (
        f" -o kafka://{kafka.secure_address}/{other_topic.name} --rejects bad/rows.jsonl --stop-after-idle 3s"
    )
    refused = command(line, SECRET="wrong-password").finish(1)
    assert "authentication" in refused.err.lower()
    assert "wrong-password" not in refused.err
    job = command(f"{line} --debug", SECRET=kafka.password).finish()
    assert kafka.password not in job.out + job.err
    assert "3,002 rows read = 3,000 used + 2 rejected" in job.err
    assert [row["place"].split(",")[0] for row in results_in("bad")] == ["partition 0"] * 2

    consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": "test"})
    consumer.assign([TopicPartition(other_topic.name, number, 0) for number in range(3)])
    received = []
    eventually(lambda: received.extend(consumer.consume(1000, 0.2)) or len(received) >= len(expected))
    consumer.close()
    assert comparable(json.loads(message.value()) for message in received) == expected


def test_following_a_folder_prints_running_totals_and_ends_on_ctrl_c(command, tmp_path):
    (tmp_path / "in").mkdir()
    job = command("run in --follow --distinct user --early 1s --output-format jsonl")
    for number, total in enumerate([2, 3]):
        (tmp_path / "in" / f"{number}.csv").write_text(f"user\nann\nuser-{number}\n")
        job.wait_for(lambda total=total: f'"estimate":{total},' in job.out)
    assert [json.loads(line)["pane"] for line in job.out.splitlines()] == [0, 1]
    job.process.send_signal(signal.SIGINT)
    assert "Traceback" not in job.finish(130).err
    eventually(lambda: not job.has_survivors(), 30)


def test_embedded_flink_checkpoints_more_than_its_memory_store_takes(command, tmp_path):
    for name in ("in", "scratch"):
        (tmp_path / name).mkdir()
    rng = random.Random(0)
    # The state is compressed, and these keys hold 8 MB that cannot be.
    write_jsonl(
        tmp_path / "in" / "0.jsonl", [{"key": rng.randbytes(8000).hex(), "v": 1} for _ in range(1000)]
    )
    job = command(
        "run in --follow --by key --distinct v --early 1s -o out/totals.jsonl --runner FlinkRunner -- "
        f"--flink_job_server_jar={FlinkJobServer.fetch()} --parallelism=1 --checkpointing_interval=3000",
        TMPDIR=str(tmp_path / "scratch"),
    )

    def has_a_large_checkpoint():
        with contextlib.suppress(FileNotFoundError):  # Flink removes the older ones.
            for done in tmp_path.glob("scratch/beamsketch-checkpoints-*/*/chk-*/_metadata"):
                if sum(part.stat().st_size for part in done.parent.iterdir()) > 6 << 20:
                    return True
        return False

    job.wait_for(lambda: has_a_large_checkpoint() and len(results_in(tmp_path / "out")) == 1000)
    job.process.send_signal(signal.SIGINT)
    job.finish(130)
    assert not list(tmp_path.glob("scratch/beamsketch-checkpoints-*"))


def test_odd_messages_stop_nothing_on_their_way_to_any_sink(cli, command, topic, other_topic, postgres):
    usual = {"at": "2024-01-01T00:00:00Z", "key": "a", "id": 1, "v": "x", "n": 1}
    counted = [
        *({"id": number} for number in (2, 3, 5, 6, 2**64 - 1)),
        *({"at": at} for at in ("0001-01-01T00:00:00Z", "9999-12-31T23:59:59Z")),
        *({"key": text, "v": text} for text in ("\0", "", None, "\U0001f600")),
        {"key": "k" * 600_000},
        {"n": 2**40},
    ]
    refused = [{"at": 1e300}, {"id": 0.5}, {"id": 10**400}, {"n": 2**62}, {"n": -1}, {"v": [1]}, {"v": 7}]
    topic.send(0, [usual | odd for odd in (*counted, *refused)] + [None, b"\xff", b"[" * 100_000])
    metrics = "--missing id --components key,v --moment v --p 40 --set v --rare v --f2 v --top v"
    job = command(
        f"run {topic.url} --time at --window 2d --every 1d --by key --weight n {metrics}"
        " -o out/r.jsonl -o table/r.parquet -o sqlite:///r.db"
        f" -o '{postgres.url}?table=odd' -o {other_topic.url}"
        " --save-sketches kept/r.parquet --rejects bad/r.csv --stop-after-idle 3s"
    ).finish()
    assert f"= {len(counted)} used + {len(refused) + 3} rejected" in job.err
    assert "too large for" in job.err
    assert "result rows were left out by a sink" in job.err
    results = results_in("out")
    assert {row["window_end"][:5] for row in results} >= {"2024-", "10000"}
    with psycopg.connect(postgres.url) as connection:
        assert connection.execute("SELECT count(*) FROM odd").fetchone() == (len(results),)
    for folder in ("out", "table"):
        assert cli(f"report {folder}").status == 0


def test_a_job_waits_for_an_open_transaction_and_reports_rows_that_were_lost(command, topic):
    producer = topic.producer(**{"transactional.id": topic.name, "transaction.timeout.ms": 600_000})
    producer.init_transactions(60)
    producer.begin_transaction()
    for partition in range(3):
        topic.send(partition, [{"user": "early"}] * 2)
        for user in ("lost", "lost", "lost", "kept"):
            producer.produce(topic.name, json.dumps({"user": user}), partition=partition)
    producer.flush(60)
    job = command(f"run {topic.url} --top user --early 1s --stop-after-idle 1s --output-format jsonl")
    job.wait_for(lambda: '"estimate":6' in job.out)
    topic.forget_before_offset(5)
    producer.commit_transaction(60)
    summary = job.finish().err.splitlines()[-1]
    assert "9 rows read = 9 used" in summary
    assert "9 rows were deleted from Kafka before they were read" in summary


def test_a_batch_job_with_many_outputs_fits_flinks_default_network_buffers(cli, command, cluster, flights):
    expected = batch_answer(cli, flights[:3000])
    with open("flights.jsonl", "a") as file:
        file.write("oops\n")
    outputs = "-o a.jsonl -o b.csv --save-sketches s.parquet --export-datasketches d.csv --rejects r.jsonl"
    command(f"run --config job.yaml {outputs} {cluster.flags()}").finish()
    assert comparable(read_jsonl("a.jsonl")) == expected
    assert comparable(cli.rows("rollup s.parquet --window 1d --by carrier")) == expected
    assert [row["place"] for row in read_jsonl("r.jsonl")] == ["line 3001"]


@pytest.mark.parametrize("runner", ["PrismRunner", "FlinkRunner"])
def test_a_batch_job_on_an_embedded_engine(cli, command, flights, runner):
    expected = batch_answer(cli, flights[:3000])
    line = f"run --config job.yaml --output-format jsonl --runner {runner}"
    flink = f" -- --flink_job_server_jar={FlinkJobServer.fetch()} --parallelism=2" * (runner == "FlinkRunner")
    job = command(line + flink).finish()
    assert comparable(map(json.loads, job.out.splitlines())) == expected
    assert "3,000 rows read" in job.err
    with open("flights.jsonl", "a") as file:
        file.write("oops\n")
    failed = command(line + flink).finish(1)
    assert (failed.out, failed.err.splitlines()[-1][:32]) == ("", "error: flights.jsonl, line 3001:")
