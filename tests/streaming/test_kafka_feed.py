"""The Kafka source against a real broker, polled by hand so that each step can be seen."""

import copy
import logging

import apache_beam as beam
import pytest
from apache_beam.internal.cloudpickle import cloudpickle
from confluent_kafka.admin import AdminClient, NewPartitions

from beamsketch._errors import DataError
from beamsketch._rows.rows import Reject
from beamsketch.connectors.kafka.cluster import check_topic
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.source import ReadKafka
from beamsketch.connectors.watermark import WatermarkTracker
from tests.streaming.counting import COLUMNS, events
from tests.streaming.engines import eventually


class Reader:
    def __init__(self, source):
        self.feed, self.position, self.clock = source._feed(), {}, WatermarkTracker()

    def poll(self):
        return self.feed.poll(self.position, self.clock)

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
