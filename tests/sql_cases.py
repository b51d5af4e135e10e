"""What a SQL sink must do on any database. A subclass provides the fixtures `url`, `query` and `execute`."""

import contextlib
import json
import random
from pathlib import Path

import numpy as np
import pytest

from beamsketch._engine.batch_marks import Replacement
from beamsketch._engine.description import Description
from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.connectors.sql import replacing
from beamsketch.connectors.sql.table import SqlTable
from beamsketch.sketches import HeavyHitters
from tests import exact
from tests.batches import batch_of
from tests.running import write_jsonl

COLUMNS = schema_of("results", ["site"])
SQL_TYPES = {"string": "text", "double": "float8", "int64": "bigint", "bool": "boolean"}
YEAR_1, YEAR_10000 = -62_135_596_800, 253_402_300_800


def pane(items, number, timing, window=(0, 60), site="a"):
    start, end = (None if edge is None else edge * 10**6 for edge in window)
    total = sum(items.values())
    return [
        (start, end, site, "top", "page", item, n, n, n, True, None, total, 0, number, timing)
        for item, n in items.items()
    ]


def declared(time="timestamptz", site="text", item="text"):
    """The columns of a table that someone makes by hand."""
    return (
        f'window_start {time}, window_end {time}, site {site}, metric text, "column" text, item {item}, '
        + ", ".join(f'"{field.name}" {SQL_TYPES[str(field.type)]}' for field in list(COLUMNS)[6:])
    )


class SqlCases:
    @pytest.fixture
    def made(self, execute, request):
        """Runs statements, and only then gives `write`."""

        def run(statements):
            execute(statements)
            return request.getfixturevalue("write")

        return run

    @pytest.fixture
    def write(self, url, query):
        sink = SqlTable(url)
        sink.check(COLUMNS)

        def run(rows, sessions=False, anew=False):
            if anew:
                sink.check(COLUMNS)
            sink.write(batch_of(rows, ["site"], sessions=sessions))
            stored = query("beamsketch", "site, item, estimate")
            return sorted((row["site"] or "", row["item"], row["estimate"]) for row in stored)

        yield run
        sink.close()

    @pytest.mark.parametrize(
        ("window", "site"),
        [
            ((0, 60), "a"),
            ((None, None), None),
            ((YEAR_1, YEAR_1 + 60), "a"),
            ((YEAR_1 - 60, YEAR_1 + 60), "a"),
            ((YEAR_1 - 10**9, YEAR_1 + 60), "a"),
            ((YEAR_10000 - 60, YEAR_10000), "a"),
        ],
    )
    def test_a_later_pane_replaces_an_earlier_one_whole_and_a_replay_changes_nothing(
        self, write, window, site
    ):
        panes = [
            pane({"x": 2, "y": 1}, 0, "early", window, site),
            pane({"z": 5, "x": 2}, 1, "on_time", window, site),
            pane({"z": 6, "w": 3}, 2, "late", window, site),
        ]
        write(pane({"other": 1}, 0, "on_time", window, "b"))
        for rows in panes:
            final = write(rows)
        assert final == [(site or "", "w", 3), (site or "", "z", 6), ("b", "other", 1)]
        assert all(write(rows) == final for rows in panes)

    def test_panes_numbered_anew_after_a_crash_still_end_in_the_last(self, write):
        write(pane({"x": 2}, 7, "early"))
        assert write(pane({"x": 3}, 4, "on_time")) == [("a", "x", 3)]
        assert write(pane({"x": 3}, 9, "early")) == [("a", "x", 3)]
        assert write(pane({"x": 4}, 2, "late")) == [("a", "x", 4)]

    def test_a_session_replaces_those_within_it_and_other_windows_do_not(self, write):
        early = (
            pane({"x": 1}, 0, "early", (0, 10))
            + pane({"y": 1}, 0, "early", (20, 30))
            + pane({"z": 1}, 0, "early", (30, 40))
        )
        write(early, sessions=True)
        final = write(pane({"joined": 3}, 1, "on_time", (0, 30)), sessions=True)
        assert final == [("a", "joined", 3), ("a", "z", 1)] == write(early, sessions=True)
        assert len(write(pane({"day": 9}, 0, "on_time", (0, 86_400)))) == 3

    def test_the_sessions_of_a_batch_run_replace_those_within_and_round_them(self, write):
        wide = pane({"wide": 2}, None, None, (0, 30))
        narrow = pane({"x": 1}, None, None, (0, 10)) + pane({"y": 1}, None, None, (20, 30))
        write(wide, sessions=True)
        assert write(narrow, sessions=True) == [("a", "x", 1), ("a", "y", 1)]
        assert write(wide, sessions=True) == [("a", "wide", 2)]

    def test_a_batch_run_and_the_same_again(self, cli, url, query):
        rows = exact.visits(random.Random(0), 200)
        write_jsonl("in.jsonl", rows)
        line = "run in.jsonl --distinct user --f2 user --top page --k 2 --majority page"
        line += f" --by site --time at --window 10m -o {url}"
        for _ in range(2):
            assert cli(line).status == 0
            results = sorted(query("beamsketch"), key=lambda row: (-row["estimate"], row["item"] or ""))
            exact.check(results, rows, exact.ALL_FOUR, ["site"], exact.periodic(600))
        cli(line.replace("--by site", "--by n")).assert_refused(2, "has the columns", "?table=")

    def test_names_and_values_stay_text(self, cli, url, query):
        hostile = "x\"'); DROP TABLE t; --%s?"
        write_jsonl("in.jsonl", [{hostile: hostile, "v": "a\0b"}])
        Path("job.yaml").write_text(
            f"by: {hostile!r}\nsinks: {{path: '{url}', table: 'odd %s'}}".replace("\\'", "''")
        )
        assert cli("run in.jsonl --top v --config job.yaml").status == 0
        assert [(row[hostile], row["item"]) for row in query("odd %s")] == [(hostile, "a\\x00b")]

    def test_keys_that_look_alike_are_replaced_apart(self, write):
        sites = [None, "", "NULL", "a", "A", "a ", "a,", "a'", 'a"', "7", "07"]
        for site in sites:
            write(pane({"x": 1}, 0, "early", site=site))
        for done, site in enumerate(sites, 1):
            stored = write(pane({"x": 2}, 1, "on_time", site=site))
            assert sorted(estimate for _, _, estimate in stored) == [1] * (len(sites) - done) + [2] * done

    @pytest.mark.parametrize("name", ["rowid", "_rowid_", "oid"])
    def test_a_key_may_have_the_name_of_a_row_id(self, url, query, name):
        with contextlib.closing(SqlTable(url)) as sink:
            for window, number in (((0, 60), 0), ((600, 660), 0), ((600, 660), 1)):
                sink.write(batch_of(pane({"x": number + 1}, number, "early", window), [name]))
        assert sorted(row["estimate"] for row in query("beamsketch")) == [1, 2]

    def test_a_key_in_a_column_of_integers_is_replaced(self, made):
        write = made(f"CREATE TABLE beamsketch ({declared(site='integer')})")
        write(pane({"x": 1}, 0, "early", site="7"))
        assert write(pane({"x": 2}, 1, "early", site="7")) == [(7, "x", 2)]

    @pytest.mark.parametrize("other", ["007", "+7", " 7", "7.0"])
    def test_a_key_that_a_column_would_respell_is_refused(self, made, execute, caplog, other):
        write = made(f"CREATE TABLE beamsketch ({declared(site='integer')})")
        both = pane({"x": 1}, 0, "early", site="7") + pane({"x": 2}, 0, "early", site=other)
        assert write(both) == [(7, "x", 1)]
        assert f"cannot hold {other!r} as it is spelled" in caplog.text
        bounded = pane({"x": 3}, None, None, site="7") + pane({"x": 4}, None, None, site=other)
        with pytest.raises(DataError, match=r"column 'site' .* Make it text"):
            write(bounded)
        assert write([]) == [(7, "x", 1)]
        execute(f"DROP TABLE beamsketch; CREATE TABLE beamsketch ({declared(site='text')})")
        assert write(bounded, anew=True) == sorted([("7", "x", 3), (other, "x", 4)])

    def test_text_with_the_marks_of_a_bulk_load_stays_as_it_is(self, write):
        sites = ["\\N", "\\.", "a\tb", "a\nb", "a\r", "a\\", "a,b", ""]
        for number in (0, 1):
            stored = write(
                [row for site in sites for row in pane({site: number}, number, "early", site=site)]
            )
        assert stored == sorted((site, site, 1) for site in sites)

    def test_a_pane_of_some_keys_and_metrics_replaces_only_those(self, write, monkeypatch):
        monkeypatch.setattr(replacing, "_LONGEST_LIST", 3)
        sites = [None, *"abcdefg"]
        other_metric = [(*row[:3], "other", *row[4:]) for row in pane({"kept": 1}, 0, "early")]
        write([*other_metric, *(row for site in sites for row in pane({"x": 1}, 0, "early", site=site))])
        stored = write([row for site in sites[:-1] for row in pane({"y": 2}, 1, "early", site=site)])
        assert stored == sorted(
            [("a", "kept", 1), ("g", "x", 1), *((site or "", "y", 2) for site in sites[:-1])]
        )

    def test_a_ranking_replaces_its_whole_window_unless_it_is_early_and_comes_again(self, url, write):
        def rank(sites, number, timing):
            rows = [row for site in sites for row in pane({"x": 1}, number, timing, site=site)]
            batch = batch_of(rows, ["site"], metrics=[("top", "page")])
            with contextlib.closing(SqlTable(url)) as sink:
                sink.write(Replacement(np.array([[0, 60 * 10**6]]), number, timing).marking(batch))
            return "".join(site for site, _, _ in write([]))

        other_job = [(*row[:3], "other", *row[4:]) for row in pane({"x": 1}, 0, "early", site="y")]
        write(other_job + pane({"x": 1}, 0, "on_time", (60, 120), "z"))
        assert rank("ab", 5, "early") == "abyz"
        assert rank("bc", 1, "on_time") == "bcyz"
        assert rank("ab", 6, "early") == "bcyz"
        assert rank("", 2, "late") == "yz"

    def test_a_wide_row_is_replaced_by_a_later_pane(self, url, query):
        with contextlib.closing(SqlTable(url, wide=True)) as sink:
            for items, number in (({"x": 1}, 0), ({"a\0": 3, "x": 1}, 1), ({"x": 1}, 0)):
                batch = batch_of(
                    pane(items, number, "early") + pane({"y": 1}, 0, "early", site="b"), ["site"]
                )
                description = Description(("site",), {("top", "page"): HeavyHitters()}, None, None)
                sink.write(batch.replace_schema_metadata(description.to_schema_metadata("results")))
        stored = query("beamsketch", "site, CAST(top_page AS text) AS listed")
        assert sorted(
            (row["site"], [each["item"] for each in json.loads(row["listed"])]) for row in stored
        ) == [
            ("a", ["a\\x00", "x"]),
            ("b", ["y"]),
        ]

    @pytest.mark.parametrize(
        ("columns", "phrase"),
        [(declared(site="float8"), "Make it text"), (declared() + ", tenant int DEFAULT 1", "tenant")],
    )
    def test_a_table_in_which_panes_would_be_mixed_up_is_refused(self, url, execute, columns, phrase):
        execute(f"CREATE TABLE beamsketch ({columns})")
        with pytest.raises(UsageError, match=phrase) as raised:
            SqlTable(url).check(COLUMNS)
        assert "?table=NAME" in str(raised.value)
        SqlTable(f"{url}?table=another").check(COLUMNS)
        execute(f"DROP TABLE beamsketch; CREATE TABLE beamsketch ({declared(site='text')})")
        SqlTable(url).check(COLUMNS)

    def test_a_view_that_takes_no_rows_is_refused_at_the_start(self, url, execute):
        execute(f"CREATE TABLE base ({declared()}); CREATE VIEW beamsketch AS SELECT DISTINCT * FROM base")
        with pytest.raises(DataError, match="view"):
            SqlTable(url).check(COLUMNS)

    def test_a_stream_goes_on_past_rows_that_the_table_refuses_and_a_batch_job_fails(self, made, caplog):
        write = made(f"CREATE TABLE beamsketch ({declared()}, CHECK (length(item) < 5))")
        write(pane({"old": 1}, 0, "early"))
        items = {"x": 5, "too long": 4, "y": 3, "longer still": 2, "z": 1}
        expected = [("a", "x", 5), ("a", "y", 3), ("a", "z", 1)]
        assert write(pane(items, 1, "on_time")) == expected
        assert "Left 2 result rows out of the table 'beamsketch'" in caplog.text
        assert "too long" in caplog.text
        with pytest.raises(DataError, match=r"(?i)check constraint"):
            write(pane(items, None, None))
        assert write([]) == expected
