"""Writes to a test's Kafka topic."""

import json
import uuid
from dataclasses import dataclass

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from tests.streaming.engines import eventually


def topic_names(address):
    admin = AdminClient({"bootstrap.servers": address})
    return set(admin.list_topics(timeout=60).topics)


@dataclass(frozen=True)
class Topic:
    address: str
    name: str

    @classmethod
    def create(cls, address, partitions=3, name=None, config=None):
        name = name or f"topic-{uuid.uuid4().hex[:8]}"
        admin = AdminClient({"bootstrap.servers": address})
        # Some tests send records with old timestamps, which retention would take for expired.
        config = {"retention.ms": "-1", **(config or {})}
        admin.create_topics([NewTopic(name, partitions, config=config)])[name].result(60)
        eventually(lambda: name in topic_names(address))
        return cls(address, name)

    def delete(self):
        admin = AdminClient({"bootstrap.servers": self.address})
        admin.delete_topics([self.name])[self.name].result(60)
        eventually(lambda: self.name not in topic_names(self.address))

    def make_again(self, partitions):
        self.delete()
        self.create(self.address, partitions, self.name)

    def forget_before_offset(self, offset):
        admin = AdminClient({"bootstrap.servers": self.address})
        for deleted in admin.delete_records(
            [TopicPartition(self.name, at, offset) for at in range(3)]
        ).values():
            assert deleted.result(60).low_watermark == offset

    def grow_to(self, partitions):
        admin = AdminClient({"bootstrap.servers": self.address})
        admin.create_partitions([NewPartitions(self.name, partitions)])[self.name].result(60)
        eventually(lambda: len(admin.list_topics(self.name, 60).topics[self.name].partitions) == partitions)

    def committed(self, group):
        """The group's offset in each of three partitions, which is negative where it has none."""
        consumer = Consumer({"bootstrap.servers": self.address, "group.id": group})
        places = consumer.committed([TopicPartition(self.name, number) for number in range(3)], 120)
        consumer.close()
        return [place.offset for place in places]

    @property
    def url(self):
        return f"kafka://{self.address}/{self.name}"

    def producer(self, **settings):
        return Producer({"bootstrap.servers": self.address, "enable.idempotence": True, **settings})

    def send(self, partition, messages, **options):
        """Returns once the broker has them all. A dict goes as JSON."""
        failures = []
        producer = self.producer(on_delivery=lambda error, _: error and failures.append(error))
        # Otherwise the producer learns of the topic only at its next periodic look, a second later.
        producer.list_topics(self.name, timeout=60)
        for message in messages:
            payload = json.dumps(message) if isinstance(message, dict) else message
            producer.produce(self.name, payload, partition=partition, **options)
        assert producer.flush(60) == 0
        assert not failures
