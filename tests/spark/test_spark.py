"""Both directions against real Spark, with the manual's recipes. `make test-spark` runs these.

Spark starts once, and runs every statement. The exact answers come from Python's sets.
"""

import contextlib
import csv
import datetime as dt
import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch.cli import main

ROOT = Path(__file__).parents[2]
SPARK_PYTHON = Path(os.environ.get("SPARK_PYTHON", ROOT / ".venv-spark" / "bin" / "python")).absolute()
RECIPES = (ROOT / "docs" / "other-systems.md").read_text().split("## Spark")[1].split("\n## ")[0]
STORE, UNITE, INTERSECT = re.findall(r"```sql\n(.*?)```", RECIPES, re.DOTALL)

# Ours has the ids from 0 to n, and Spark's those from n/2 to 3n/2. The sizes reach every form.
SIZES = [2, 6, 100, 2000, 100_000]
IDS = " UNION ALL ".join(f"SELECT {n} AS n, id FROM range({n // 2}, {3 * n // 2})" for n in SIZES)
OURS = "SELECT n, hll FROM parquet.`exported.parquet` WHERE metric = '{}' AND `column` = '{}'"
STATEMENTS = {
    "flights": "CREATE TEMP VIEW flights USING csv "
    "OPTIONS (path 'configs/flights-sample.csv.gz', header true, nullValue 'NA')",
    "store": STORE,
    "unite": UNITE,
    "intersect": INTERSECT,
    "ids": f"CREATE TEMP VIEW ids AS SELECT n, id, concat('é', id) AS name FROM ({IDS})",
    "sketch ids": "INSERT OVERWRITE DIRECTORY 'spark-ids' USING parquet SELECT n, "
    "hll_sketch_agg(id) AS distinct_id, hll_sketch_agg(name, 14) AS distinct_name, "
    "theta_sketch_agg(id) AS set_id, theta_sketch_agg(name, 14) AS set_name FROM ids GROUP BY n",
    "as text": "INSERT OVERWRITE DIRECTORY 'spark-csv' USING csv OPTIONS (header true) "
    "SELECT n, base64(distinct_id) AS distinct_id, base64(set_id) AS set_id FROM parquet.`spark-ids`",
    **{
        f"union of {column}": "SELECT n, hll_sketch_estimate(hll_union_agg(hll, true)) FROM "
        f"({OURS.format('distinct', column)} UNION ALL SELECT n, distinct_{column} FROM parquet.`spark-ids`) "
        "GROUP BY n"
        for column in ("id", "name")
    },
    **{
        f"intersection of {column}": "SELECT n, "
        f"theta_sketch_estimate(theta_intersection(hll, set_{column})) "
        f"FROM ({OURS.format('set', column)}) JOIN parquet.`spark-ids` USING (n)"
        for column in ("id", "name")
    },
}


def commands(language):
    blocks = re.findall(rf"```{language}\n(.*?)```", RECIPES, re.DOTALL)
    return [line.removeprefix("beamsketch ") for line in "".join(blocks).replace("\\\n", "").splitlines()]


def run(line):
    assert main(shlex.split(f"{line} --quiet")) == 0


def results(line):
    run(f"{line} -o results.parquet")
    return pq.read_table("results.parquet").to_pylist()


def is_near(row, truth):
    """Twice the width of the bounds is all but certain."""
    if row["exact"]:
        return row["estimate"] == truth
    return 2 * row["lower"] - row["estimate"] <= truth <= 2 * row["upper"] - row["estimate"]


@pytest.fixture(scope="module", autouse=True)
def spark(tmp_path_factory):
    """The rows of each statement. The tests run in the folder that has the files of both sides."""
    with contextlib.chdir(tmp_path_factory.mktemp("spark")):
        shutil.copytree(ROOT / "configs", "configs")
        rows = [{"n": n, "id": number, "name": f"é{number}"} for n in SIZES for number in range(n)]
        pq.write_table(pa.Table.from_pylist(rows), "ids.parquet")
        run(
            "run ids.parquet --by n --distinct id --distinct name --set id --set name -o ids.csv "
            "--export-datasketches exported.parquet --save-sketches stored.parquet"
        )
        for line in commands("sh"):
            run(line)
        done = subprocess.run(
            [SPARK_PYTHON, Path(__file__).with_name("run_sql.py")],
            input=json.dumps(list(STATEMENTS.values())),
            env={**os.environ, "PYSPARK_PYTHON": str(SPARK_PYTHON)},
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == 0, done.stderr[-4000:]
        yield dict(zip(STATEMENTS, json.loads(Path("answers.json").read_text()), strict=True))


@pytest.fixture(scope="module")
def planes():
    """For each origin, and for each origin and week."""
    found = defaultdict(set)
    with gzip.open(ROOT / "configs" / "flights-sample.csv.gz", "rt") as lines:
        for row in csv.DictReader(lines):
            day = dt.date.fromisoformat(row["time_hour"][:10])
            for key in (row["origin"], (row["origin"], str(day - dt.timedelta(day.weekday())))):
                found[key] |= {row["tailnum"]} - {"NA"}
    return found


def test_the_recipes_that_read_sparks_sketches(planes):
    for line in commands("shell"):
        run(line)
    weekly, shared = (
        list(csv.DictReader(Path(f).read_text().splitlines())) for f in ("weekly.csv", "shared.csv")
    )
    estimates = {(row["origin"], row["window_start"][:10]): float(row["estimate"]) for row in weekly}
    weeks = {key: len(held) for key, held in planes.items() if isinstance(key, tuple)}
    assert estimates == pytest.approx(weeks, rel=0.04)
    both = {(row["origin"], row["item"]): int(row["estimate"]) for row in shared if row["verdict"] == "both"}
    assert both == {
        (a, b): len(planes[a] & planes[b]) for a, b in [("EWR", "JFK"), ("EWR", "LGA"), ("JFK", "LGA")]
    }


def test_the_recipes_in_which_spark_reads_ours(spark, planes):
    assert spark["unite"][0][0] == pytest.approx(len(planes["EWR"] | planes["JFK"] | planes["LGA"]), rel=0.02)
    assert spark["intersect"] == [[len(planes["JFK"] & planes["LGA"])]]


@pytest.mark.parametrize("column", ["id", "name"])
def test_spark_unites_and_intersects_ours_with_its_own(spark, column):
    assert dict(spark[f"union of {column}"]) == pytest.approx({n: 3 * n // 2 for n in SIZES}, rel=0.05)
    shared = dict(spark[f"intersection of {column}"])
    assert shared.pop(100_000) == pytest.approx(50_000, rel=0.07)
    assert shared == {n: n // 2 for n in SIZES[:-1]}


@pytest.mark.parametrize("kind", ["distinct", "set"])
@pytest.mark.parametrize("column", ["id", "name"])
def test_we_unite_sparks_with_our_own(kind, column):
    label = f"--by n --metric {kind}:{column}"
    theirs = results(f"rollup spark-ids/ --sketch {kind}_{column} {label} --save-sketches saved.parquet")
    assert [row["n"] for row in theirs if is_near(row, row["n"])] == SIZES
    united = results(f"rollup stored.parquet saved.parquet {label}")
    assert [row["n"] for row in united if is_near(row, 3 * row["n"] // 2)] == SIZES


@pytest.mark.parametrize("column", ["distinct_id", "set_id"])
def test_sparks_base64_in_csv_is_the_same_as_its_bytes(column):
    from_text = results(f"rollup spark-csv/ --sketch {column} --by n --type n=int")
    assert from_text == results(f"rollup spark-ids/ --sketch {column} --by n")
