"""Runs `--export-bigquery` through Beam's connector into the stand-in client, and prints what it got as JSON.

It needs the extra `gcp`, so `test_bigquery_export.py` runs it with the workers' Python, and with no network.
"""

import contextlib
import functools
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import apache_beam as beam

from beamsketch import cli
from beamsketch.connectors.gcp import bigquery
from tests.streaming.bigquery_stand_in import Client

EXPORT = ["--export-bigquery", "bigquery://example/web/sketches", "-o", "results.csv", "--quiet"]
SEEN = {}


class KeepingClient(Client):
    def insert_rows_json(self, table, json_rows, **_):
        SEEN["rows"] += json_rows
        return []


def export(line, fields=None):
    """The stand-in has no load jobs, so the bounded job inserts its rows as a stream would."""
    SEEN.update(rows=[], fields=None)
    write = beam.io.WriteToBigQuery

    def inserting(table, schema, **arguments):
        SEEN["fields"] = schema["fields"]
        return write(table, schema=schema, method="STREAMING_INSERTS", **arguments)

    table = functools.partial(bigquery.BigQueryTable, test_client=KeepingClient(fields))
    with (
        mock.patch.object(beam.io, "WriteToBigQuery", inserting),
        mock.patch.object(bigquery, "BigQueryTable", table),
    ):
        return {"status": cli.main([*line.split(), *EXPORT]), **SEEN}


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("in.csv").write_text("site,user\nempty,\n" + "".join(f"{'ab'[n % 2]},{n}\n" for n in range(10)))
        run = "run in.csv --by site --hll-count user --count user --type user=int --save-sketches s.parquet"
        seen = {"run": export(run), "rollup": export("rollup s.parquet")}
        as_text = [*seen["run"]["fields"][:-1], {"name": "hll", "type": "STRING"}]
        seen["into text"] = export(run, as_text)
    json.dump(seen, sys.stdout)
