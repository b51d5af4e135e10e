"""The BigQuery sink on a stand-in client, in a process that has no network. No live service is involved."""

import json
import subprocess

import pytest

from tests.streaming.commands import INSTALLED
from tests.streaming.engines import CHECKOUT


@pytest.fixture(scope="module")
def seen():
    script = "from tests.streaming.bigquery_stand_in import main; main()"
    command = ["unshare", "--map-root-user", "--net", INSTALLED / "python", "-c", script]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("table", ["new", "same", "wider", "hidden"])
def test_a_table_that_may_take_the_rows_is_accepted(seen, table):
    assert seen["refusals"][table] is None


@pytest.mark.parametrize(
    ("table", "phrase"),
    [
        ("no dataset", "no dataset example:web"),
        ("other key", "it has no column site"),
        ("other type", "estimate is INTEGER, not FLOAT"),
        ("required", "id is REQUIRED"),
    ],
)
def test_a_wrong_table_is_refused_at_the_start(seen, table, phrase):
    assert phrase in seen["refusals"][table]


def test_rows_that_bigquery_cannot_take_are_reported_and_the_job_goes_on(seen):
    run = seen["odd rows"]
    assert (run["failure"], run["stored"], run["left_out"]) == (None, ["last", "usual"], 4)
    assert run["tries"] == {"usual": 1, "last": 1, "invalid": 1}
    for phrase in ("the years 1 to 9999", "10000-01-01", "too large", "Bad value"):
        assert phrase in " ".join(run["warnings"])


def test_a_transient_error_is_tried_again(seen):
    assert (seen["hiccup"]["stored"], seen["hiccup"]["left_out"]) == (["hiccup"], 0)


def test_an_outage_fails_the_bundle_rather_than_lose_its_rows(seen):
    assert "cannot write to the BigQuery table example:web.visits: Down." in seen["outage"]["failure"]
    assert seen["outage"]["tries"] == {"outage": 11}
