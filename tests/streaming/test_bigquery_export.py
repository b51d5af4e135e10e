"""`--export-bigquery` to a table, on a stand-in client in a process that has no network."""

import base64
import json
import subprocess

import pytest

from tests.sketches.hll_count.test_hll_count import PUBLISHED, theirs
from tests.streaming.commands import INSTALLED
from tests.streaming.engines import CHECKOUT


@pytest.fixture(scope="module")
def done():
    script = "from tests.streaming.bigquery_export_stand_in import main; main()"
    command = ["unshare", "--map-root-user", "--net", INSTALLED / "python", "-c", script]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=False, timeout=600)
    assert done.returncode == 0, done.stderr
    return done


def test_a_run_writes_each_sketch_as_bytes_and_an_empty_one_as_null(done):
    run = json.loads(done.stdout)["run"]
    assert run["status"] == 0, done.stderr
    assert [(field["name"], field["type"]) for field in run["fields"][2:]] == [
        *((name, "STRING") for name in ("site", "metric", "column")),
        ("pane", "INTEGER"),
        ("hll", "BYTES"),
    ]
    even, odd = (base64.b64encode(theirs(range(first, 10, 2)).to_bytes()).decode() for first in (0, 1))
    assert {row["site"]: row.get("hll") for row in run["rows"]} == {"a": even, "b": odd, "empty": None}


def test_a_rollup_writes_what_bigquery_made_of_the_same_values(done):
    rollup = json.loads(done.stdout)["rollup"]
    assert rollup["rows"] == [{"metric": "hll_count", "column": "user", "hll": PUBLISHED[-1][-1]}]


def test_a_table_whose_column_is_not_bytes_is_refused_at_the_start(done):
    refused = json.loads(done.stdout)["into text"]
    assert (refused["status"], refused["rows"]) == (2, [])
    assert "hll is STRING, not BYTES" in done.stderr
