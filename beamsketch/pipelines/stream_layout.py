"""Settles how many readers and shards a stream has, and stores that with its state."""

from typing import Any

from beamsketch._errors import needing_extra
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.polling import PolledSource
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.transforms.sources import source_of


def with_layout(job: Job, engine: Engine) -> Job:
    """The job with both numbers filled in. Followed files have one reader, and Pub/Sub has Dataflow's."""
    source = job.source
    if source.kind == "pubsub":
        return job

    def partitions() -> int:
        with needing_extra("kafka", "Kafka"):
            from beamsketch.connectors.kafka.cluster import check_topic

        return check_topic(KafkaTopic(source.path[0], source.settings, source.secrets))

    readers, shards = engine.layout(source.readers if source.kind == "kafka" else 1, job.shards, partitions)
    return job.model_copy(update={"shards": shards, "source": source.model_copy(update={"readers": readers})})


def record_layout(rows: Any, job: Job) -> None:
    """Has the source store the number of shards in savepoints, beside its own number of readers."""
    if isinstance(source := source_of(rows), PolledSource) and job.shards is not None:
        source.record_shards(job.shards)
