"""The jobs in configs/ run or validate, and fit their schema."""

import csv
import datetime as dt
import gzip
import json
import logging
import re
import shutil
from collections import Counter, defaultdict
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import apache_beam as beam
import jsonschema
import networkx as nx
import numpy as np
import pytest
import yaml
from apache_beam.yaml import yaml_transform

from beamsketch.pipelines import run_job
from beamsketch.pipelines.job.schema import job_schema
from beamsketch.sketches.base import KINDS
from tests.running import read_jsonl

CONFIGS = Path(__file__).parents[3] / "configs"


@pytest.fixture(autouse=True)
def copied(cli):
    shutil.copytree(CONFIGS, "configs")


def lines_of(name):
    return gzip.decompress((CONFIGS / name).read_bytes()).decode().splitlines()


@pytest.mark.parametrize("name", sorted(path.name for path in CONFIGS.glob("*.yaml")))
def test_each_is_valid_listed_and_fits_the_schema(cli, name):
    outcome = cli(f"validate configs/{name}" + " --input" * ("hot-keys" not in name))
    assert (outcome.status, outcome.err) == (0, "")
    assert name in (CONFIGS / "README.md").read_text()
    assert not Path("out").exists()
    jsonschema.validate(yaml.safe_load((CONFIGS / name).read_text()), job_schema())


def test_the_schema_on_file_is_current(cli):
    assert json.loads(cli("schema").out) == json.loads((CONFIGS / "job.schema.json").read_text())


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("kind: top", "kind: tops", "tops"),
        ("k: 3", "kk: 3", "kk"),
        ("k: 3", "k: few", "few"),
        ("by:", "bye:", "bye"),
    ],
)
def test_the_schema_and_validate_catch_the_same_slips(cli, old, new, named):
    job = Path("configs/flights.yaml")
    job.write_text(job.read_text().replace(old, new))
    cli(f"validate {job}").assert_refused(2, named)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(job.read_text()), job_schema())


def test_validate_says_cost_and_error_and_can_look_at_the_input(cli):
    Path("job.yaml").write_text(
        "source: {path: configs/flights-sample.csv.gz}\nmetrics: {kind: distinct, column: tailnm}"
    )
    assert cli("validate job.yaml").out.splitlines()[-2:] == [
        "  distinct of tailnm: 16,384 bytes",
        "    exact up to 1,024 values, then within 1.2%, 95% of the time",
    ]
    cli("validate job.yaml --input").assert_refused(2, "Did you mean 'tailnum'")


@pytest.mark.parametrize(
    "kind", ["distinct", "f2", "top", "majority", "moment", "entropy", "rare", "set", "missing"]
)
def test_the_promised_size_is_that_of_a_full_sketch(kind):
    sketch = KINDS[kind](**KINDS[kind]._required)
    sketch.update(np.arange(40_000))
    size, _, plus = sketch._promise()
    assert size <= sketch._state_bytes() <= size * (1.4 if plus else 1)


def test_flights_from_python():
    table = run_job("configs/flights.yaml")
    assert sum(row["count"] for row in table.to_pylist() if row["metric"] == "skew") == 12_208
    assert table.num_rows == len(read_jsonl("out/flights.jsonl"))
    assert Path("out/flights.html").exists()


def test_a_mapping_from_python_prints_nothing_and_raises_the_commands_message(capfd):
    job = {
        "source": {"path": "configs/flights-sample.csv.gz"},
        "metrics": [{"kind": "distinct", "column": "origin"}],
    }
    assert run_job(job)["estimate"].to_pylist() == [3]
    assert capfd.readouterr().out == ""
    with pytest.raises(ValueError, match="Did you mean 'carrier'"):
        run_job({**job, "by": "carier"})


def test_web_traffic(cli):
    rows = cli.rows("run --config configs/web-traffic.yaml")
    days = Counter(re.search(r"\[(.{11})", line)[1] for line in lines_of("access-sample.log.gz"))
    assert [row["estimate"] for row in rows if row["metric"] == "requests"] == list(days.values())
    assert ("2025-01-20T00:00:00Z", "203.0.113.9") in [
        (row["window_start"], row["item"]) for row in rows if row["verdict"] == "yes"
    ]


def test_active_users_and_the_commands_in_its_comments(cli):
    assert cli("run --config configs/active-users.yaml").status == 0
    monthly, *others = (
        cli.rows(line)
        for line in re.findall("#   beamsketch (.*)", (CONFIGS / "active-users.yaml").read_text())
    )
    users = defaultdict(set)
    for line in lines_of("access-sample.log.gz"):
        users[line.split("/")[1]].add(line.split()[2])
    assert [row["estimate"] for row in monthly] == [len(held - {"-"}) for held in users.values()]
    assert len(others) == 2
    assert all(others)


def test_sequence_gaps(cli):
    assert [
        (row["device"], row["item"], row["verdict"])
        for row in cli.rows("run --config configs/sequence-gaps.yaml")
    ] == [
        ("meter", None, "complete"),
        ("pump", "17", "missing"),
        ("pump", "640", "missing"),
        ("valve", "250", "duplicate"),
        ("valve", "999", "missing"),
    ]


def test_graph_components(cli):
    graphs = defaultdict(nx.Graph)
    for row in csv.DictReader(lines_of("flights-sample.csv.gz")):
        if row["tailnum"] != "NA":
            graphs[row["carrier"]].add_edge(row["tailnum"], row["dest"])
    rows = cli.rows("run --config configs/graph-components.yaml")
    assert {row["carrier"]: row["estimate"] for row in rows} == {
        name: nx.number_connected_components(g) for name, g in graphs.items()
    }


def test_beam_yaml(caplog):
    path = CONFIGS / "beam-yaml" / "pipeline.yaml"
    with caplog.at_level(logging.INFO), beam.Pipeline("FnApiRunner") as pipeline:
        yaml_transform.expand_pipeline(pipeline, path.read_text(), pipeline_path=str(path))
    logged = [json.loads(message) for message in caplog.messages if message.startswith('{"site"')]
    assert {row["site"]: row["users"] for row in logged} == {"shop": 2, "blog": 1}


def test_latency(cli):
    groups = defaultdict(list)
    for row in csv.DictReader(lines_of("requests-sample.csv.gz")):
        if row["endpoint"] != "/health":
            groups[row["at"][:13], row["endpoint"]].append(row)
    rows = cli.rows("run --config configs/latency.yaml --wide")
    ranking = [(row["window_start"], -row["latency_p99"]) for row in rows]
    assert (len(rows), ranking) == (len(groups), sorted(ranking))
    for row in rows:
        held = groups[row["window_start"][:13], row["endpoint"]]
        assert (row["requests"], row["errors"]) == (len(held), sum(int(r["status"]) >= 500 for r in held))
        p99 = np.quantile([float(r["ms"]) for r in held], 0.99, method="inverted_cdf")
        assert row["latency_p99_lower"] <= p99 <= row["latency_p99_upper"]


def test_revenue(cli):
    days = defaultdict(Counter)
    for row in csv.DictReader(lines_of("orders-sample.csv.gz")):
        if row["status"] != "cancelled":
            day = dt.datetime.fromisoformat(row["at"]).astimezone(ZoneInfo("Europe/Paris")).date()
            days[day][row["product"]] += Decimal(row["price"]) * int(row["quantity"])
    rows = [row for row in cli.rows("run --config configs/revenue.yaml") if row["metric"] != "buyers"]
    expected = [each for sold in days.values() for each in ((None, sum(sold.values())), *sold.most_common(3))]
    assert [(row["item"], Decimal(str(row["estimate"]))) for row in rows] == expected
