"""Runs the BigQuery sink through Beam's connector into a stand-in client, and prints what happened as JSON.

It needs the extra `gcp`, so `test_bigquery.py` runs it with the workers' Python, and with no network.
"""

import json
import logging
import sys
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import apache_beam as beam
from apache_beam.io.gcp.bigquery_tools import parse_table_schema_from_json
from apache_beam.io.gcp.internal.clients import bigquery as messages
from apache_beam.options.pipeline_options import PipelineOptions
from apitools.base.py.exceptions import HttpError

from beamsketch._errors import UsageError
from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.connectors.gcp.bigquery import BigQueryTable, bigquery_schema
from tests.batches import batch_of

COLUMNS = schema_of("results", ["site"])
FIELDS = bigquery_schema(COLUMNS)["fields"]
YEAR_10000 = 253_402_300_800
TRIES, STORED, WARNINGS = Counter(), [], []


class Client:
    """Has a table of these fields, or else answers with this error. A row's item decides how it fares."""

    def __init__(self, fields=None, status=404, message="Not found: Table example:web.visits"):
        self.fields, self.status, self.message = fields, status, message

    @property
    def tables(self):
        return SimpleNamespace(Get=self.get, Insert=lambda request: request.table)

    def get(self, request):
        if self.fields is None:
            raise HttpError({"status": self.status}, json.dumps({"error": {"message": self.message}}), "")
        return messages.Table(schema=parse_table_schema_from_json(json.dumps({"fields": self.fields})))

    def insert_rows_json(self, table, json_rows, **_):
        errors = []
        for index, row in enumerate(json_rows):
            item = row["item"]
            TRIES[item] += 1
            if item == "invalid":
                errors.append({"index": index, "errors": [{"reason": "invalid", "message": "Bad value."}]})
            elif item == "outage" or (item == "hiccup" and TRIES[item] == 1):
                errors.append({"index": index, "errors": [{"reason": "backendError", "message": "Down."}]})
            else:
                STORED.append(item)
        return errors


def attach(client, rows=()):
    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([], streaming=True))
    writer = BigQueryTable("bigquery://example/web/visits", client).writer(COLUMNS, may_connect=True)
    pipeline | beam.Impulse() | beam.Map(lambda _: batch_of(rows, ["site"], key_types=["string"])) | writer
    return pipeline


def refusal(client):
    try:
        attach(client)
    except UsageError as error:
        return str(error)
    return None


def run(*items):
    """Each is an item, and the end of its window in seconds."""
    for record in (TRIES, STORED, WARNINGS):
        record.clear()
    rows = [
        ((end - 60) * 10**6, end * 10**6, "a", "top", "page", item, 1, 1, 1, True, None, 1, 0, 0, "on_time")
        for item, end in items
    ]
    left_out = failure = None
    try:
        # Only the pauses between tries are skipped.
        with mock.patch(
            "apache_beam.io.gcp.bigquery.time", SimpleNamespace(time=lambda: 0, sleep=lambda _: None)
        ):
            result = attach(Client(), rows).run()
        counters = result.metrics().query()["counters"]
        left_out = sum(each.result for each in counters if each.key.metric.name == "result_rows_left_out")
    except Exception as error:
        failure = str(error)
    seen = {"tries": TRIES, "stored": sorted(STORED), "warnings": WARNINGS, "left_out": left_out}
    return json.loads(json.dumps({**seen, "failure": failure}))


def changed(name, **changes):
    return [field | changes if field["name"] == name else field for field in FIELDS]


def main():
    handler = logging.Handler()
    handler.emit = lambda record: WARNINGS.append(record.getMessage())
    logging.getLogger("beamsketch").addHandler(handler)
    tables = {
        "new": Client(),
        "same": Client(FIELDS),
        "wider": Client(
            [*changed("count", type="INT64", mode="REQUIRED"), {"name": "note", "type": "STRING"}]
        ),
        "hidden": Client(status=403, message="Access Denied"),
        "no dataset": Client(message="Not found: Dataset example:web"),
        "other key": Client([field for field in FIELDS if field["name"] != "site"]),
        "other type": Client(changed("estimate", type="INTEGER")),
        "required": Client([*FIELDS, {"name": "id", "type": "STRING", "mode": "REQUIRED"}]),
    }
    odd = [("late", YEAR_10000), ("early", -62_135_596_800), ("x" * 9_000_001, 60), ("invalid", 60)]
    seen = {
        "refusals": {name: refusal(client) for name, client in tables.items()},
        "odd rows": run(("usual", 60), ("last", YEAR_10000 - 1), *odd),
        "hiccup": run(("hiccup", 60)),
        "outage": run(("outage", 60)),
    }
    json.dump(seen, sys.stdout)
