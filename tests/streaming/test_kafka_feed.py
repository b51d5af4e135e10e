"""The Kafka source against a real broker, polled by hand so that each step can be seen."""

import copy
import json
import logging
import time
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.internal.cloudpickle import cloudpickle
from confluent_kafka.admin import AdminClient, NewPartitions

from beamsketch._errors import DataError
from beamsketch._rows.rows import Reject
from beamsketch.connectors.kafka.cluster import check_topic
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.sink import KafkaSink
from beamsketch.connectors.kafka.source import ReadKafka
from beamsketch.connectors.polling import wall_clock
from beamsketch.connectors.watermark import WatermarkPolicy, WatermarkTracker
from tests.streaming.counting import COLUMNS, events
from tests.streaming.engines import eventually
from tests.streaming.topics import Topic, topic_names


class Reader:
    def __init__(self, source):
        self.feed, self.position, self.clock = source._feed(), {}, WatermarkTracker()
        self.counts = Counter()

    def poll(self):
        batches = self.feed.poll(self.position, self.clock)
        self.counts += self.feed.counts()
        return batches

    def resume(self, earlier):
        """As from a checkpoint."""
        earlier.feed.close()
        self.position = json.loads(json.dumps(earlier.position))
        self.clock = WatermarkTracker.from_json(json.loads(json.dumps(earlier.clock.to_json())))
        return self

    def watermark(self):
        """In seconds, with every empty partition taken as idle."""
        return self.clock.advance(WatermarkPolicy(idle_after=0), wall_clock()) // 10**6

    def is_caught_up(self):
        return self.clock.partitions and all(
            partition.empty_for >= 0 for partition in self.clock.partitions.values()
        )

    def drain(self, least=0):
        """The users and rejects read, once there are `least` of them and nothing more waits."""
        users, self.rejects, self.times = [], [], []

        def done():
            for batch in self.poll():
                if batch.rows.size:
                    users.extend(batch.to_arrow()["user"].to_pylist())
                    self.times.extend(batch.to_arrow()["_event_time"].cast("int64").to_pylist())
                self.rejects += batch.rejects()
            return len(users) + len(self.rejects) >= least and self.is_caught_up()

        eventually(done, 60)
        return sorted(users)


def source_of(topic, **options):
    if isinstance(topic, KafkaTopic):
        options |= {"settings": topic.settings, "secrets": topic.secrets}
    return ReadKafka(topic.url, **COLUMNS | options)


@pytest.fixture
def reader():
    made = []

    def make(topic, **options):
        made.append(Reader(source_of(topic, **options)))
        return made[-1]

    yield make
    for each in made:
        each.feed.close()


def secure(kafka, topic):
    settings = {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.username": kafka.username,
        "ssl.ca.location": str(kafka.certificate),
    }
    return KafkaTopic(f"kafka://{kafka.secure_address}/{topic.name}", settings, {"sasl.password": "PASSWORD"})


def test_latest_skips_what_was_there(topic, reader):
    topic.send(0, events(0, 5))
    latest = reader(topic, start="latest")
    assert latest.drain() == []
    topic.send(0, events(1, 2))
    assert latest.drain(2) == ["u0", "u1"]


def test_an_earlier_position_is_read_again(topic, reader):
    topic.send(1, events(0, 2))
    read = reader(topic)
    read.drain(2)
    earlier = copy.deepcopy(read.position)
    topic.send(1, events(1, 3))
    first = read.drain(3)
    read.position = earlier
    assert read.drain(3) == first == ["u0", "u1", "u2"]


def test_csv_with_the_time_of_the_record(topic, reader):
    topic.send(0, [b"x,ann", b"too,many,cells", None, b'x,"b,ob"'], timestamp=1_356_998_400_123)
    read = reader(topic, time=None, format="csv", columns=("other", "user"))
    assert read.drain(4) == ["ann", "b,ob"]
    assert read.times == [1_356_998_400_123_000] * 2
    assert all(isinstance(reject, Reject) and reject.reason for reject in read.rejects)
    assert [(reject.place, reject.row) for reject in read.rejects] == [
        ("partition 0, offset 1", "too,many,cells"),
        ("partition 0, offset 2", ""),
    ]


def test_without_select_a_batch_has_the_fields_of_its_messages(topic, reader):
    topic.send(0, [{"user": {"id": 7}, "tags": ["a"]}], timestamp=1_356_998_400_123)
    read, batches = reader(topic, select=None, time=None), []
    eventually(lambda: batches.extend(read.poll()) or batches, 60)
    (row,) = batches[0].to_arrow().to_pylist()
    assert row.pop("_event_time").isoformat() == "2013-01-01T00:00:00.123000+00:00"
    assert row == {"user.id": 7, "tags": ["a"]}


def test_a_new_partition_is_read_from_its_start(topic, reader):
    read = reader(topic, start="latest")
    read.drain()
    admin = AdminClient({"bootstrap.servers": topic.address})
    admin.create_partitions([NewPartitions(topic.name, 4)])[topic.name].result(60)
    eventually(lambda: len(admin.list_topics(topic.name, timeout=60).topics[topic.name].partitions) == 4)
    topic.send(3, events(0, 2))
    assert read.drain(2) == ["u0", "u1"]


def test_aborted_messages_are_skipped_and_markers_do_not_look_like_a_backlog(topic, reader):
    producer = topic.producer(**{"transactional.id": topic.name})
    producer.init_transactions(60)
    for user, end in (("kept", producer.commit_transaction), ("aborted", producer.abort_transaction)):
        producer.begin_transaction()
        producer.produce(topic.name, f'{{"at": 1356998400, "user": "{user}"}}', partition=0)
        producer.flush(60)
        end(60)
    assert reader(topic).drain(1) == ["kept"]


def test_a_broker_that_is_down_is_not_idle(kafka, topic, reader):
    read = reader(topic)
    read.drain()
    kafka.kill()
    eventually(lambda: not read.poll() and not read.is_caught_up())
    kafka.start()
    topic.send(2, events(0, 1))
    assert read.drain(1) == ["u0"]


def test_sasl_over_tls_keeps_the_password_out_of_the_graph(kafka, topic, reader, monkeypatch):
    monkeypatch.setenv("PASSWORD", kafka.password)
    topic.send(0, events(0, 1))
    check_topic(secure(kafka, topic))
    assert reader(secure(kafka, topic)).drain(1) == ["u0"]

    pipeline = beam.Pipeline(runner="FnApiRunner")
    read = pipeline | source_of(secure(kafka, topic))
    # The graph holds the DoFn compressed, so the search is in a plain pickle of it.
    stored = cloudpickle.dumps(read["rows"].producer.transform.fn)
    assert b"PASSWORD" in stored
    assert kafka.password.encode() not in stored


def test_a_wrong_password_is_named_but_not_shown(kafka, topic, monkeypatch, caplog, capfd):
    monkeypatch.setenv("PASSWORD", "open-sesame")
    with caplog.at_level(logging.DEBUG), pytest.raises(DataError, match="Authentication failed") as raised:
        check_topic(secure(kafka, topic))
    assert "open-sesame" not in f"{raised.value} {caplog.text} {capfd.readouterr()}"


def test_a_misspelt_topic_is_named(topic):
    with pytest.raises(DataError, match=f"no such topic. Did you mean '{topic.name}'"):
        check_topic(KafkaTopic(f"{topic.url}x"))


def test_asking_about_a_topic_does_not_create_it(topic, reader):
    missing = Topic(topic.address, f"{topic.name}-mistyped")
    for check in (check_topic, lambda wrong: KafkaSink(wrong).check(None)):
        with pytest.raises(DataError, match="no such topic"):
            check(KafkaTopic(missing.url))
    assert reader(missing).poll() == []
    # The controller makes topics in the order in which they are asked for.
    Topic.create(topic.address)
    assert missing.name not in topic_names(topic.address)


def test_an_open_transaction_is_not_idle(topic, reader):
    topic.send(0, events(0, 2))
    read = reader(topic)
    read.drain(2)
    producer = topic.producer(**{"transactional.id": topic.name})
    producer.init_transactions(60)
    producer.begin_transaction()
    rows = events(1, 3)
    for row in rows:
        producer.produce(topic.name, json.dumps(row), partition=0)
    producer.flush(60)
    eventually(lambda: not read.poll() and not read.is_caught_up(), 20)
    held, until = read.watermark(), time.monotonic() + 2.5
    while time.monotonic() < until:
        assert read.poll() == []
        assert read.watermark() == held < rows[0]["at"]
        assert not read.clock.has_ended(WatermarkPolicy(stop_after_idle=0))
    producer.commit_transaction(60)
    assert read.drain(3) == ["u0", "u1", "u2"]
    assert read.clock.has_ended(WatermarkPolicy(stop_after_idle=0))


@pytest.mark.parametrize(("partitions", "is_stopped"), [(1, False), (3, False), (3, True)])
def test_a_topic_that_is_made_again_is_read_whole_and_once(topic, reader, caplog, partitions, is_stopped):
    for partition in range(3):
        topic.send(partition, events(0, 2))
    read = reader(topic)
    read.drain(6)
    if is_stopped:
        read = reader(topic).resume(read)
    topic.make_again(partitions)
    rows = events(5, 5)
    topic.send(0, rows)
    assert read.drain(5) == [row["user"] for row in rows]
    assert read.watermark() >= rows[-1]["at"]
    assert read.counts == {"partitions_reset": 3}
    assert "was deleted and made again" in caplog.text


def test_a_topic_that_is_made_again_between_two_refreshes(topic, reader, monkeypatch):
    topic.send(0, events(0, 2))
    read = reader(topic)
    read.drain(2)
    monkeypatch.setattr("beamsketch.connectors.kafka.feed._REFRESH_SECONDS", 3600)
    topic.make_again(3)
    topic.send(0, events(1, 5))
    read.feed.close()  # A new consumer finds the topic at once, and starts at the old offset.
    batches = eventually(read.poll, 60)
    assert batches[0].to_arrow()["user"][0].as_py() == "u0"


def test_rows_lost_to_retention_are_counted(topic, reader, caplog):
    for partition in range(3):
        topic.send(partition, events(0, 2))
    earlier = reader(topic)
    earlier.drain(6)
    read = reader(topic).resume(earlier)
    for partition in range(3):
        topic.send(partition, events(1, 5))
    topic.forget_before_offset(6)
    assert read.drain(3) == ["u4"] * 3
    assert read.counts == {"rows_lost": 12}
    assert "partition 1: up to 4 rows are lost, since offsets 2 to 5" in caplog.text
    afresh = reader(topic)
    assert (afresh.drain(3), afresh.counts) == (["u4"] * 3, {})


def test_a_position_beyond_the_end_counts_nothing_twice(topic, reader, caplog):
    topic.send(0, events(0, 5))
    read = reader(topic)
    read.drain(5)
    read.position["0"] = 1000
    eventually(lambda: read.poll() or read.position["0"] != 1000, 60)
    topic.send(0, events(1, 1))
    assert read.drain(1) == ["u0"]
    assert read.counts == {"partitions_reset": 1}
    assert "read up to offset 1000. Reading goes on at offset 5" in caplog.text


@pytest.mark.parametrize(
    ("position", "users", "counts"),
    [
        ({"0": 3, "1": -2, "2": 0}, ["u0", "u3", "u4"], {}),
        ({"0": 3, "1": 0, "2": 0, "3": 9}, ["u0", "u0", "u1", "u2", "u3", "u4"], {"partitions_reset": 4}),
    ],
    ids=["the same topic", "a topic that had more partitions"],
)
def test_a_cursor_of_the_first_release_resumes(topic, reader, position, users, counts):
    topic.send(0, events(0, 5))
    topic.send(1, events(0, 1))
    read = reader(topic)
    partition = {"progress": 0, "last": 0, "empty_since": None, "empty_for": -1}
    stored = {"lanes": dict.fromkeys(position, partition), "watermark": 0, "all_idle": False}
    read.position, read.clock = dict(position), WatermarkTracker.from_json(stored)
    assert (read.drain(len(users)), read.counts) == (users, counts)
