"""The report, as a real browser shows it."""

import datetime as dt
import json
import os
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

from beamsketch._engine.description import FIELDS_AFTER_KEYS
from beamsketch.connectors.files.report import selection
from tests import exact
from tests.running import write_jsonl

RESULT_COLUMNS = {field.name: field.type for field in FIELDS_AFTER_KEYS["results"]}
HOSTILE = [
    "</script><script>window.ran=1</script>",
    "<img src=x onerror='window.ran=1'>",
    "<b>%{x}&amp;",
    "=1+1",
    "{{script}}",
]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    quiet += " disable-component-update disable-sync"
    for flag in (
        *quiet.split(),
        "window-size=1300,1000",
        "host-resolver-rules=MAP * ~NOTFOUND",
        *["no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('browser')}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"), env={**os.environ, "TZ": "Asia/Tokyo"})
    with webdriver.Chrome(options, service) as driver:
        yield driver


@pytest.fixture
def page(browser):
    def show(path="report.html"):
        browser.get(Path(path).resolve().as_uri())
        wait_for_key(browser)
        return browser

    yield show
    assert browser.get_log("browser") == []


def wait_for_key(browser, key=None):
    WebDriverWait(browser, 60).until(
        lambda _: (
            browser.execute_script("return document.body.dataset.shown")
            in ([str(key)] if key is not None else ["0", "-1"])
        )
    )


def text(browser, selector):
    return [
        element.get_attribute("textContent") for element in browser.find_elements("css selector", selector)
    ]


def traces(browser, chart=0):
    return browser.execute_script(f"return document.querySelectorAll('.chart')[{chart}].data")


def content_of(path):
    return json.loads(re.search('type="application/json">(.*?)</script>', Path(path).read_text())[1])


def test_charts_bands_items_and_the_filter(cli, page):
    rows = [
        {"at": f"2024-01-0{day}", "site": "big", "user": n, "page": "ab"[n % day == 0]}
        for day in (1, 2, 3)
        for n in range(20**day)
    ]
    write_jsonl(
        "in.jsonl", [*rows, {"at": "2024-01-01", "site": "small", "user": 1, "page": "z"}, {"at": "never"}]
    )
    line = "run in.jsonl --time at --window 1d --by site --distinct user --top page"
    line += " --rejects bad.csv -o report.html -o r.jsonl"
    assert cli(line).err.endswith("The report is report.html\n")
    browser = page()
    assert text(browser, "#summary") == [
        "8,422 rows read: 8,421 used, 1 rejected. 2 keys, the busiest first."
    ]
    assert text(browser, "h2") == ["distinct of user", "top of page"]
    band, estimates = traces(browser)
    last = next(row for row in map(json.loads, Path("r.jsonl").read_text().splitlines()) if not row["exact"])
    assert estimates["x"] == ["2024-01-01 00:00", "2024-01-02 00:00", "2024-01-03 00:00"]
    assert estimates["y"] == [20, 400, last["estimate"]]
    assert estimates["marker"]["symbol"] == ["circle", "circle", "circle-open"]
    assert band["y"][2:4] == [last["upper"], last["lower"]]
    assert {trace["name"]: trace["y"] for trace in traces(browser, 1)} == {
        "a": [None, 200, 5333],
        "b": [20, 200, 2667],
    }
    assert text(browser, "section:nth-child(2) tr:nth-of-type(2) td") == ["a", "5,333", "exact", "+5,133"]

    Select(browser.find_element("id", "key")).select_by_visible_text("small")
    wait_for_key(browser, 1)
    assert text(browser, "section:nth-child(2) td") == ["z", "1", "exact"]
    browser.find_element("id", "search").send_keys("BI")
    wait_for_key(browser, 0)
    assert text(browser, "option") == ["big"]


def test_items_and_keys_stay_text(cli, page):
    write_jsonl(
        "in.jsonl",
        [{"at": f"2024-01-0{day}", "<i>k": HOSTILE[0], "v": item} for day in (1, 2) for item in HOSTILE],
    )
    assert cli("run in.jsonl --time at --window 1d --by <i>k --top v -o r.csv").status == 0
    assert cli("report r.csv").status == 0
    browser = page()
    assert browser.execute_script("return window.ran") is None
    assert (text(browser, "label"), text(browser, "option")) == (["<i>k"], HOSTILE[:1])
    assert set(text(browser, "td:first-child")) == set(text(browser, ".legendtext")) == set(HOSTILE)


def test_no_rows_and_no_windows(cli, page):
    Path("in.csv").write_text("k,v\n")
    assert cli("run in.csv --by k --distinct v -o report.html").status == 0
    assert "There are no results" in text(page(), "#summary")[0]
    assert cli("run in.csv --distinct v -o report.html").status == 0
    assert text(page(), "caption") == ["In all: 0 counted, 0 missing"]


def hourly_results(hours, keys):
    size = hours * keys
    key, hour = np.arange(size) % keys, np.arange(size) // keys
    given = {"metric": "distinct", "column": "user", "exact": False, "nulls": 0}
    columns = {
        name: pa.repeat(pa.scalar(given.get(name), kind), size) for name, kind in RESULT_COLUMNS.items()
    }
    estimate = 2000.0 + hour % 24 * 100 + key
    columns |= {"estimate": estimate, "lower": estimate - 40, "upper": estimate + 40, "count": 5000 + key}
    times = {
        name: pa.array((hour + n) * 3600 * 10**6, pa.timestamp("us", "UTC"))
        for n, name in enumerate(["window_start", "window_end"])
    }
    return pa.table({**times, "site": key, **columns})


def test_too_much_is_thinned_and_the_page_says_so(cli, page, monkeypatch):
    for name, value in {"MOST_KEYS": 30, "OTHER_ROWS": 2000}.items():
        monkeypatch.setattr(selection, name, value)
    pq.write_table(hourly_results(8760, 40), "year.parquet")
    assert cli("report year.parquet").status == 0
    browser = page()
    assert text(browser, "#notes p") == [
        "Of 40 keys, the 10 with the fewest rows are left out.",
        "For 20 of the keys, only some windows are drawn. Each chart says how many.",
    ]
    assert (text(browser, "option")[0], len(traces(browser)[1]["y"])) == ("39", 8760)
    Select(browser.find_element("id", "key")).select_by_visible_text("10")
    wait_for_key(browser, 29)
    assert "One window in 88 is drawn, of 8,760." in text(browser, "section p")[0]
    assert traces(browser)[1]["x"][-1] == "1970-12-31 23:00"


def test_every_format_gives_the_same_report(cli):
    write_jsonl(
        "in.jsonl",
        [{**row, "day": dt.date(2020, 1, 1 + row["n"])} for row in exact.visits(random.Random(0), 200)],
    )
    names = ["r.parquet", "r.jsonl", "r.csv", "r.tsv.gz"]
    assert (
        cli(
            "run in.jsonl --time at --window 20m --by site,n,day --top page --f2 user -o "
            f"{' -o '.join(names)}"
        ).status
        == 0
    )
    contents = [cli(f"report {name}").status or content_of("report.html") for name in names]
    assert len(contents[0]["series"]) == 32
    assert all(content == contents[0] for content in contents)
    cli("report r.csv r.jsonl").assert_refused(1, "both answer for one window", "rollup")
    cli("report in.jsonl").assert_refused(1, "not a file of results")
    cli("report r.csv -o r.csv").assert_refused(2, ".html")


def test_of_a_streams_files_only_the_last_panes_show(cli):
    Path("out").mkdir()
    blank = dict.fromkeys(["window_start", "window_end", *RESULT_COLUMNS]) | {
        "metric": "f2",
        "column": "v",
        "exact": True,
        "nulls": 0,
    }
    for number, (start, end, pane, count) in enumerate(
        [(1, 2, 0, 1), (3, 4, 0, 1), (1, 4, 2, 4), (1, 4, 1, 3), (6, 7, 0, 9)]
    ):
        times = {"window_start": f"2024-01-0{start}T00:00:00Z", "window_end": f"2024-01-0{end}T00:00:00Z"}
        write_jsonl(
            f"out/{number}.jsonl",
            [blank | times | dict.fromkeys(["estimate", "lower", "upper", "count"], count) | {"pane": pane}],
        )
    for _ in range(2):
        assert cli("report out -o out/report.html").status == 0
    assert content_of("out/report.html")["series"][0]["estimate"] == [4, 9]
    cli("run out --follow --distinct v -o live.html").assert_refused(2, "beamsketch report")


@pytest.mark.parametrize(
    "panes", [[(0, 10), (1, 4)], [(7, 10), (2, 12)]], ids=["after deletions", "numbered anew after a crash"]
)
def test_the_last_pane_need_have_neither_the_most_rows_nor_the_highest_number(cli, panes):
    blank = dict.fromkeys(["window_start", "window_end", *RESULT_COLUMNS])
    blank |= {"metric": "f2", "column": "v", "exact": True, "nulls": 0}
    for written, (pane, count) in enumerate(panes):
        answer = dict.fromkeys(["estimate", "lower", "upper", "count"], count)
        os.utime(write_jsonl(f"{pane}.jsonl", [blank | answer | {"pane": pane}]), (written, written))
    assert cli("report *.jsonl").status == 0
    assert content_of("report.html")["series"][0]["estimate"] == [panes[-1][1]]


def test_lists_of_ids_and_examples_are_charted_by_their_number(cli, page):
    days = {1: [*range(1, 11), 51], 2: [1, 2, 3], 3: [1, 1, 2], 4: [1, 1, 3]}
    write_jsonl("in.jsonl", [{"at": f"2024-01-0{day}", "id": n} for day, ids in days.items() for n in ids])
    assert cli("run in.jsonl --time at --window 1d --missing id --rare id -o report.html").status == 0
    browser = page()
    lines = {
        title: [trace["y"] for trace in traces(browser, at)] for at, title in enumerate(text(browser, "h2"))
    }
    assert lines == {"missing of id": [[40, 0, 0, 1]], "rare of id": [[11, 3, 1, 1]]}


def test_an_overlap_has_a_line_for_each_pair_and_measure(cli, page):
    users = {"a": range(10), "b": range(7), "c": range(3)}
    write_jsonl(
        "in.jsonl",
        [{"at": f"2024-01-0{day}", "k": key, "v": n} for day in (1, 2) for key in users for n in users[key]],
    )
    assert cli("run in.jsonl --time at --window 1d --by k --set v --save-sketches s.parquet").status == 0
    assert cli("overlap s.parquet --window 1d --between k -o report.html").status == 0
    browser = page()
    lines = {trace["name"]: trace["y"] for trace in traces(browser)}
    assert (lines["b: both"], lines["c: both"]) == ([7, 7], [3, 3])
    assert set(text(browser, "td:last-child")) == {"0"}


def test_a_narrow_screen_breaks_no_short_item_and_shows_a_null_key(cli, page):
    write_jsonl("in.jsonl", [{"at": f"2024-01-0{day}", "k": None, "v": "CMH"} for day in (1, 2)])
    assert cli("run in.jsonl --time at --window 1d --by k --top v -o report.html").status == 0
    browser = page()
    assert text(browser, "option") == ["(null)"]
    lines = browser.execute_script("""
        document.querySelector("main").style.width = "340px";
        const item = document.createRange();
        item.selectNodeContents(document.querySelector("td"));
        return item.getClientRects().length;
    """)
    assert lines == 1


def test_negative_infinite_missing_and_textual_answers(cli, page):
    Path("in.csv").write_text(
        "at,n,name\n2024-01-01,-inf,x\n2024-01-02,,y\n2024-01-03,-2.5,z\n2024-01-04,-0.00002,z\n"
    )
    line = "run in.csv --time at --window 1d --sum n --max name --quantiles n -o r.csv -o r.jsonl"
    assert cli(line).status == 0
    assert cli("report r.csv -o other.html").status == cli("report r.jsonl -o report.html").status == 0
    assert content_of("other.html")["series"] == content_of("report.html")["series"]
    browser = page()
    assert traces(browser)[-1]["y"] == [None, None, -2.5, -0.00002]
    assert len(browser.find_elements("css selector", ".chart")) == 2
    assert text(browser, "td")[:5] == ["-0.00002", "exact", "+2.5", "z", "exact"]
