import json

import pytest

from beamsketch.connectors import ReadFiles, ReadKafka
from tests.streaming.counting import COLUMNS, Counts, events


@pytest.fixture
def counts(tmp_path):
    return Counts(tmp_path)


def test_kafka_windows_close_while_the_topic_is_open(engine, topic, counts):
    far_ahead = {"at": "2099-01-01T00:00:00Z", "user": "stray"}
    topic.send(0, [*events(0), far_ahead, b"not json", *events(1), *events(2, 6)])
    topic.send(1, [*reversed(events(0, 30)), *events(1, 30)])
    source = ReadKafka(topic.url, **COLUMNS | {"max_delay": "10m"}, idle_after="1s")
    engine.submit(counts.of(source))
    engine.wait_for(lambda: len(counts.closed()) >= 2)
    assert counts.closed() == [(0, 90), (1, 90)]

    topic.send(2, [*events(0, 5), *events(2, 10), *events(3)])
    engine.wait_for(lambda: len(counts.closed()) >= 3)
    assert counts.closed() == [(0, 90), (1, 90), (2, 16)]
    assert sum(count for _, count in counts.written("late")) == 5
    assert counts.written("rejects") == [["partition 0, offset 61", "not json"]]


def test_followed_files_close_windows_as_they_arrive(engine, tmp_path, counts):
    inbox = tmp_path / "inbox"
    inbox.mkdir()

    def deliver(name, rows):
        (inbox / ".partial").write_text("".join(json.dumps(row) + "\n" for row in rows))
        (inbox / ".partial").rename(inbox / name)

    deliver("a.jsonl", events(1))
    deliver("b.jsonl", events(0, 30))
    engine.submit(counts.of(ReadFiles(inbox, follow=True, **COLUMNS)))
    engine.wait_for(counts.closed)
    assert counts.closed() == [(0, 30)]

    deliver("c.jsonl", events(2))
    engine.wait_for(lambda: len(counts.closed()) >= 2)
    assert counts.closed() == [(0, 30), (1, 60)]
    assert not counts.written("late")


def test_a_source_that_stops_when_idle_closes_every_window_and_ends_the_job(prism, topic, counts):
    topic.send(0, [*events(0), *events(1, 7)])
    prism.submit(counts.of(ReadKafka(topic.url, **COLUMNS, stop_after_idle="1ms")))
    prism.wait_for(lambda: prism.result.state == "DONE")
    assert counts.closed() == [(0, 60), (1, 7)]


def test_flink_counts_each_message_once_through_crashes_and_a_savepoint(flink, kafka, topic, counts):
    build = counts.of(ReadKafka(topic.url, **COLUMNS))

    def send_hour(hour):
        """Closes the hour before it, and leaves this one open in Flink's state."""
        for partition in range(3):
            topic.send(partition, events(hour, 100))

    def wait_for_close(hour):
        flink.wait_for(lambda: hour in dict(counts.closed()))
        flink.wait_for_checkpoint()

    send_hour(0)
    send_hour(1)
    # Once a cluster is five minutes old, each restart fails at once while it has no task manager.
    flink.submit(build, "--number_of_execution_retries=1000")
    wait_for_close(0)

    flink.cluster.kill_task_manager()
    send_hour(2)
    flink.cluster.start()
    wait_for_close(1)
    assert flink.checkpoints()["counts"]["restored"] >= 1

    kafka.kill()
    kafka.start()
    send_hour(3)
    wait_for_close(2)

    savepoint = flink.stop_at_savepoint()
    send_hour(4)
    flink.submit(build, f"--savepoint_path={savepoint}")
    wait_for_close(3)

    assert counts.closed() == [(hour, 300) for hour in range(4)]
    # Starting again from nothing would give the same counts, but would read the messages twice.
    assert sum(counts.written("read")) == 1500
    assert not counts.written("late")
