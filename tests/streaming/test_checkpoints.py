"""A checkpoint that falls within a bundle must not let the watermark pass that bundle's rows."""

import time

from confluent_kafka import Producer

from beamsketch.connectors import ReadKafka, WriteResults
from beamsketch.transforms import Summarize
from tests.running import read_jsonl

START, WINDOWS = 1_700_000_040, 400


def test_no_row_is_late_although_windows_close_during_every_checkpoint(flink, kafka, topic, tmp_path):
    producer = Producer({"bootstrap.servers": kafka.address, "enable.idempotence": True, "log_level": 0})

    def build(pipeline):
        (
            pipeline
            | ReadKafka(topic.url, select=["at"], max_delay="0s", idle_after="1h")
            | Summarize([{"kind": "count", "column": "*"}], time="at", window="1m", output="arrow")
            | WriteResults(f"{tmp_path}/out/rows.jsonl")
        )

    def send(minute):
        for number in range(6):
            producer.produce(topic.name, f'{{"at": {START + 60 * minute}}}', partition=number % 3)
        producer.flush()

    def counts():
        return [row["estimate"] for path in sorted(tmp_path.glob("out/rows-*")) for row in read_jsonl(path)]

    # Bundles would last so long that it is always a checkpoint that ends them.
    flink.submit(build, "--checkpointing_interval=700", "--max_bundle_time_mills=5000")
    send(0), send(1)
    flink.wait_for(counts)
    for minute in range(2, WINDOWS):
        send(minute)
        time.sleep(0.03)
    flink.wait_for_checkpoint()
    # This closes the last window at a quiet moment, so its file comes even if earlier ones are missing.
    send(WINDOWS)
    last = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(START + 60 * (WINDOWS - 1)))
    flink.wait_for(lambda: list(tmp_path.glob(f"out/rows-{last}-*")))
    flink.wait_for_checkpoint()
    assert counts() == [6] * WINDOWS
