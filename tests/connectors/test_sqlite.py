import contextlib
import socket
import sqlite3
from pathlib import Path

import pytest

from beamsketch.connectors.sql.databases import Sqlite
from tests.sql_cases import COLUMNS, SqlCases, declared, pane


class TestSqlite(SqlCases):
    @pytest.fixture
    def url(self, cli):
        return "sqlite:///results.db"

    @pytest.fixture
    def query(self):
        def rows(table, columns="*"):
            with contextlib.closing(sqlite3.connect("results.db")) as connection:
                connection.row_factory = sqlite3.Row
                return list(map(dict, connection.execute(f'SELECT {columns} FROM "{table}"')))

        return rows

    @pytest.fixture
    def execute(self, url):
        def run(statements):
            with contextlib.closing(sqlite3.connect("results.db")) as connection:
                connection.executescript(statements)

        return run

    NEW = ", ".join(f'NEW."{name}"' for name in COLUMNS.names)

    @pytest.mark.parametrize(
        "statements",
        [
            f"CREATE TABLE beamsketch ({declared()}, PRIMARY KEY (window_end, site, item)) WITHOUT ROWID",
            f"CREATE TABLE beamsketch (id INTEGER PRIMARY KEY, {declared()}, at DEFAULT CURRENT_TIMESTAMP)",
            f"""CREATE TABLE base ({declared()});
            CREATE VIEW beamsketch AS SELECT * FROM base;
            CREATE TRIGGER adds INSTEAD OF INSERT ON beamsketch BEGIN INSERT INTO base VALUES ({NEW}); END;
            CREATE TRIGGER deletes INSTEAD OF DELETE ON beamsketch BEGIN
                DELETE FROM base WHERE (window_end, site, item) = (OLD.window_end, OLD.site, OLD.item);
            END""",
        ],
        ids=["without rowid", "automatic columns", "view"],
    )
    def test_only_the_replaced_pane_goes_from_a_table_made_by_hand(self, made, statements):
        write = made(statements)
        write(pane({"x": 1}, 0, "on_time") + pane({"y": 1}, 0, "early", (60, 120)))
        assert write(pane({"z": 2}, 1, "on_time", (60, 120))) == [("a", "x", 1), ("a", "z", 2)]

    def test_a_locked_database_is_tried_again(self, write, monkeypatch, caplog):
        other = sqlite3.connect("results.db", isolation_level=None)
        other.execute("BEGIN IMMEDIATE")

        def connect_without_waiting(database, connect=Sqlite.connect):
            if "Trying" in caplog.text:
                other.close()
            connection = connect(database)
            connection.execute("PRAGMA busy_timeout = 0")
            return connection

        monkeypatch.setattr(Sqlite, "connect", connect_without_waiting)
        assert write(pane({"x": 1}, 0, "on_time")) == [("a", "x", 1)]
        assert "database is locked" in caplog.text


def test_a_file_that_is_no_database_is_left_alone(cli):
    Path("in.csv").write_text("v\na\n")
    Path("notes.db").write_text("not a database, but precious" * 10)
    cli("run in.csv --top v -o sqlite:///notes.db").assert_refused(1, "cannot write to notes.db")
    cli("run in.csv --top v -o sqlite:///in.csv").assert_refused(2, "also the input")
    assert Path("notes.db").read_text().startswith("not a database")


def test_a_password_is_never_shown(cli):
    Path("in.csv").write_text("v\na\n")
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        database = f"127.0.0.1:{not_listening.getsockname()[1]}/db"
        outcome = cli(f"run in.csv --top v -o postgresql://me:hunter2@{database}")
    outcome.assert_refused(1, database)
    assert "hunter2" not in outcome.err


@pytest.mark.parametrize(
    "url",
    [
        *(f"postgresql://me:hunter{mark}hunter@127.0.0.1:1/db" for mark in "@/?"),
        "mysql://me:hunter@127.0.0.1:1/db",
    ],
)
def test_nor_is_the_password_of_a_url_that_is_wrong(cli, url):
    Path("job.yaml").write_text(
        f"source: {{path: in.csv}}\nmetrics: {{kind: top, column: v}}\nsinks: {{path: '{url}'}}"
    )
    outcome = cli("validate job.yaml")
    outcome.assert_refused(2, "postgresql://")
    assert "hunter" not in outcome.err
