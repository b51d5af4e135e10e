import contextlib
import uuid
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.rows import dict_row

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.sql.databases import Postgres
from beamsketch.connectors.sql.table import SqlTable
from tests.batches import batch_of
from tests.sql_cases import COLUMNS, YEAR_10000, SqlCases, declared, pane
from tests.streaming.engines import eventually

DAYS = [(day * 86_400, (day + 1) * 86_400) for day in range(3)]
TABLE = f"CREATE TABLE beamsketch ({declared()});"
PARTITIONED = f"CREATE TABLE beamsketch ({declared()}) PARTITION BY RANGE (window_start);" + "".join(
    f"CREATE TABLE day{day} PARTITION OF beamsketch "
    f"FOR VALUES FROM ('1970-01-0{day}Z') TO ('1970-01-0{day + 1}Z');"
    for day in (1, 2, 3)
)
INHERITED = TABLE + "".join(
    f"CREATE TABLE day{day} () INHERITS (beamsketch);"
    f"CREATE RULE to_day{day} AS ON INSERT TO beamsketch WHERE NEW.window_start = '1970-01-0{day}Z' "
    f"DO INSTEAD INSERT INTO day{day} VALUES (NEW.*);"
    for day in (1, 2, 3)
)
PUBLICATION = "CREATE PUBLICATION changes FOR ALL TABLES"


def run_the_last_day_again(url):
    with contextlib.closing(SqlTable(url)) as sink:
        sink.check(COLUMNS)
        for item, window in (*zip("xyz", DAYS, strict=True), ("again", DAYS[-1])):
            sink.write(batch_of(pane({item: 1}, None, None, window), ["site"]))
    with psycopg.connect(url) as connection:
        return [item for (item,) in connection.execute("SELECT item FROM beamsketch ORDER BY window_start")]


class TestPostgres(SqlCases):
    @pytest.fixture
    def url(self, postgres):
        """Of a database that is emptied for each test."""
        with psycopg.connect(postgres.url, autocommit=True) as connection:
            with contextlib.suppress(psycopg.errors.DuplicateDatabase):
                connection.execute("CREATE DATABASE cases")
            connection.execute("ALTER DATABASE cases RESET ALL")
        url = postgres.url.removesuffix("postgres") + "cases"
        with psycopg.connect(url) as connection:
            connection.execute("DROP PUBLICATION IF EXISTS changes; DROP SCHEMA public CASCADE")
            connection.execute("CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC")
        return url

    @pytest.fixture
    def query(self, url):
        def rows(table, columns="*"):
            with psycopg.connect(url, row_factory=dict_row) as connection:
                return connection.execute(f'SELECT {columns} FROM "{table}"').fetchall()

        return rows

    @pytest.fixture
    def execute(self, url):
        def run(statements):
            with psycopg.connect(url, autocommit=True) as connection:
                cursor = connection.execute(statements)
                return cursor.description and cursor.fetchall()

        return run

    @pytest.fixture
    def guest(self, url, execute):
        """Gives the URL of a new role that has these privileges on the table, and may create nothing."""

        def grant(privileges):
            role = f"guest_{uuid.uuid4().hex}"
            execute(f"CREATE ROLE {role} LOGIN; GRANT {privileges} ON beamsketch TO {role}")
            return url.replace("postgres@", f"{role}@")

        return grant

    def test_writing_goes_on_after_the_server_restarts(self, postgres, write):
        write(pane({"x": 1}, 0, "early"))
        postgres.stop()
        postgres.start()
        assert write(pane({"x": 2}, 1, "on_time")) == [("a", "x", 2)]

    @pytest.mark.parametrize(
        "statements",
        [
            pytest.param(PARTITIONED, id="partitions"),
            pytest.param(INHERITED, id="inheritance"),
            pytest.param(
                f"CREATE TABLE base ({declared()}); CREATE VIEW beamsketch AS SELECT * FROM base", id="view"
            ),
            pytest.param(
                f"CREATE TABLE beamsketch (id serial PRIMARY KEY, at timestamptz DEFAULT now(), "
                f"{declared('timestamp', 'varchar(9)')})",
                id="automatic columns",
            ),
            pytest.param(PUBLICATION, id="published before it is made"),
            pytest.param(TABLE + PUBLICATION, id="published"),
            pytest.param(PARTITIONED + PUBLICATION, id="published partitions"),
            pytest.param(
                f"{PARTITIONED} {PUBLICATION} WITH (publish_via_partition_root)", id="published as a whole"
            ),
        ],
    )
    def test_only_the_replaced_pane_goes_from_a_table_made_by_hand(self, url, execute, statements):
        execute(statements)
        assert run_the_last_day_again(url) == ["x", "y", "again"]

    @pytest.mark.parametrize("privileges", ["ALL", "SELECT, INSERT, DELETE"])
    def test_a_role_need_not_own_the_table(self, execute, guest, privileges):
        execute(PARTITIONED)
        assert run_the_last_day_again(guest(privileges)) == ["x", "y", "again"]

    @pytest.mark.parametrize("privileges", ["SELECT, INSERT", "SELECT, DELETE", "INSERT, DELETE"])
    def test_a_missing_privilege_is_found_at_the_start(self, execute, guest, privileges):
        execute(TABLE)
        with pytest.raises(DataError, match="permission denied"):
            SqlTable(guest(privileges)).check(COLUMNS)

    def test_the_owner_of_a_published_table_is_told_what_to_run(self, execute, guest):
        execute(PARTITIONED + PUBLICATION)
        url = guest("ALL")
        with pytest.raises(UsageError, match="no replica identity") as raised:
            SqlTable(url).check(COLUMNS)
        execute(str(raised.value).partition("Have its owner run: ")[2])
        assert run_the_last_day_again(url) == ["x", "y", "again"]

    def test_a_table_may_be_published_while_the_job_runs(self, write, execute):
        write(pane({"x": 1}, 0, "early"))
        assert execute("SELECT relreplident FROM pg_class WHERE relname = 'beamsketch'") == [("d",)]
        execute(PUBLICATION)
        assert write(pane({"x": 2}, 1, "on_time")) == [("a", "x", 2)]

    def test_a_policy_that_keeps_old_panes_is_an_error(self, execute, guest):
        execute(
            f"{TABLE} ALTER TABLE beamsketch ENABLE ROW LEVEL SECURITY;"
            "CREATE POLICY reads ON beamsketch FOR SELECT USING (true);"
            "CREATE POLICY adds ON beamsketch FOR INSERT WITH CHECK (true)"
        )
        with pytest.raises(DataError, match="a policy, rule or trigger"):
            run_the_last_day_again(guest("ALL"))

    @pytest.mark.parametrize(
        ("statements", "window", "site"),
        [
            (PARTITIONED, (YEAR_10000 - 60, YEAR_10000), "a"),
            (f"CREATE TABLE beamsketch ({declared(site='varchar(3)')})", (0, 60), "too long"),
            (
                "CREATE TABLE sites (name text PRIMARY KEY); INSERT INTO sites VALUES ('a');"
                f"CREATE TABLE beamsketch ({declared(site='text REFERENCES sites INITIALLY DEFERRED')})",
                (0, 60),
                "unknown",
            ),
        ],
        ids=["no partition", "too long", "deferred constraint"],
    )
    def test_one_row_does_not_stall_a_stream(self, made, caplog, statements, window, site):
        rows = pane({"x": 1}, 0, "on_time") + pane({"odd": 1}, 0, "on_time", window, site)
        assert made(statements)(rows) == [("a", "x", 1)]
        assert "Left a result row out" in caplog.text

    def test_nor_does_a_character_that_the_database_cannot_hold(self, postgres, execute, caplog):
        name = f"latin_{uuid.uuid4().hex}"
        execute(f"CREATE DATABASE {name} ENCODING 'LATIN1' TEMPLATE template0")
        url = postgres.url.removesuffix("postgres") + name
        with contextlib.closing(SqlTable(url)) as sink:
            for number in (0, 1):
                rows = [row for site in "é\U0001f600" for row in pane({"x": 1}, number, "early", site=site)]
                sink.write(batch_of(rows, ["site"]))
        with psycopg.connect(url) as connection:
            assert connection.execute("SELECT site, pane FROM beamsketch").fetchall() == [("é", 1)]
        assert "Left a result row out" in caplog.text

    def test_writing_goes_on_after_an_idle_session_is_ended(self, made, execute, caplog):
        write = made("ALTER DATABASE cases SET idle_session_timeout = '1s'")
        write(pane({"x": 1}, 0, "early"))
        others = "SELECT pid FROM pg_stat_activity WHERE datname = 'cases' AND pid <> pg_backend_pid()"
        eventually(lambda: not execute(others))
        assert write(pane({"x": 2}, 1, "on_time")) == [("a", "x", 2)]
        assert "Trying" in caplog.text

    def test_writing_goes_on_after_a_lock_timeout(self, url, made, caplog):
        write = made("ALTER DATABASE cases SET lock_timeout = '50ms'")
        with ThreadPoolExecutor() as pool, psycopg.connect(url) as other:
            other.execute("LOCK TABLE beamsketch")
            written = pool.submit(write, pane({"x": 1}, 0, "early"))
            eventually(lambda: "lock timeout" in caplog.text)
        assert written.result() == [("a", "x", 1)]

    @pytest.mark.parametrize("sqlstate", ["40P01", "40001", "57P05", "57014", "53300", "25006", "08006"])
    def test_a_transient_error_is_tried_again(self, made, caplog, sqlstate):
        write = made(
            f"""{TABLE} CREATE SEQUENCE tries;
            CREATE FUNCTION fail_once() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF nextval('tries') = 1 THEN RAISE SQLSTATE '{sqlstate}'; END IF;
                RETURN NEW;
            END $$;
            CREATE TRIGGER fails BEFORE INSERT ON beamsketch FOR EACH ROW EXECUTE FUNCTION fail_once()"""
        )
        assert write(pane({"x": 1}, 0, "early")) == [("a", "x", 1)]
        assert f"again: {sqlstate}" in caplog.text

    def test_a_timeout_while_connecting_is_transient_and_a_missing_table_is_not(self, url):
        assert Postgres(url).is_transient(psycopg.errors.ConnectionTimeout())
        assert not Postgres(url).is_transient(psycopg.errors.UndefinedTable())
