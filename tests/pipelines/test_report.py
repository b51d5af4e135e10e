"""The report, as a real browser shows it."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

from tests.reports import HOUR, content_of, results
from tests.running import write_jsonl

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
    def show(path="report.html", width=1300):
        size = {"width": width, "height": 1000, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        browser.get(Path(path).resolve().as_uri())
        return drawn(browser)

    yield show
    # A script's error would be here, and so would any attempt to load something.
    assert browser.get_log("browser") == []


def drawn(browser):
    WebDriverWait(browser, 60, 0.05).until(
        lambda _: browser.execute_script("return document.body.dataset.drawn")
    )
    return browser


def text(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def table(browser, section):
    """The cells of each row, less those of bars. `section` is a selector, or the number of a metric."""
    return browser.execute_script(
        """
        const [wanted] = arguments;
        const cards = document.querySelectorAll(".metric");
        const section = wanted.length ? document.querySelector(wanted) : cards[wanted];
        const cells = (row) => [...row.querySelectorAll("td:not(.bars)")].map(cell => cell.textContent);
        return [...section.querySelectorAll("tbody tr")].map(cells);
        """,
        section,
    )


def traces(browser, chart=0):
    return browser.execute_script(f"return document.querySelectorAll('.chart')[{chart}].data")


def lines(browser, chart=0):
    return {trace["name"]: trace["y"] for trace in traces(browser, chart) if "name" in trace}


def click(browser, label):
    browser.find_element("xpath", f"(//button|//label)[normalize-space() = '{label}']").click()
    return drawn(browser)


def choose(browser, selector, label):
    Select(browser.find_element("css selector", selector)).select_by_visible_text(label)


def test_keys_are_compared_and_ranked_and_any_window_can_be_chosen(cli, page):
    rows = [
        {"at": f"2024-01-0{day}", "site": "big", "user": n, "page": "ab"[n % day == 0]}
        for day in (1, 2, 3)
        for n in range(20**day)
    ]
    small = [
        {"at": f"2024-01-0{day}", "site": "small", "user": n, "page": "z"}
        for day in (1, 3)
        for n in range(30)
    ]
    write_jsonl("in.jsonl", [*rows, *small, {"at": "never"}])
    line = "run in.jsonl --time at --window 1d --by site --distinct user --top page"
    assert cli(f"{line} --rejects bad.csv -o report.html -o r.jsonl").err.endswith(
        "The report is report.html\n"
    )
    browser = page()
    assert text(browser, "h1") == ["in.jsonl"]
    assert "8,481 read: 8,480 used, 1 rejected" in text(browser, "#facts dd")
    assert text(browser, ".metric h2") == ["Different values of user", "Most frequent values of page"]
    band, big, small = traces(browser)
    last = next(row for row in map(json.loads, Path("r.jsonl").read_text().splitlines()) if not row["exact"])
    assert big["x"] == ["2024-01-01 00:00", "2024-01-02 00:00", "2024-01-03 00:00"]
    assert big["y"] == [20, 400, last["estimate"]]
    assert big["marker"]["symbol"] == ["circle", "circle", "circle-open"]
    assert band["y"][2:4] == [last["upper"], last["lower"]]
    assert small["y"] == [30, None, 30]  # It has no rows on the second day.
    assert lines(browser, 1) == {"a": [200, 5333], "b": [20, 200, 2667]}
    assert table(browser, 1)[0] == ["a", "5,333", "66.7%", "+5,133"]

    choose(browser, "#window", "2024-01-02")
    assert table(browser, 0) == [["big", "400", "+380"], ["small", "no rows", ""]]
    click(browser, "‹")
    assert table(browser, "#keys") == [
        ["1", "big", "8,420", "20", "b (20)"],
        ["2", "small", "60", "30", "z (30)"],
    ]
    click(browser, "Different values of user")
    assert [row[:2] for row in table(browser, "#keys")] == [["1", "small"], ["2", "big"]]
    click(browser, "big")
    assert (list(lines(browser)), table(browser, 1)) == (["small"], [["z", "30", "100%", "yes"]])

    # A click at the right of a chart chooses the window there.
    chart = browser.find_element("css selector", ".chart .nsewdrag")
    pointer = webdriver.ActionChains(browser).move_to_element_with_offset(
        chart, int(chart.rect["width"] * 0.47), 0
    )
    pointer.pause(0.2).click().perform()
    WebDriverWait(browser, 10, 0.05).until(lambda _: text(browser, "#window :checked") == ["2024-01-03"])


def test_a_stray_date_does_not_squeeze_the_data(cli, page):
    days = ["2009-01-01", *(f"2022-01-{day:02}" for day in range(1, 29) for _ in range(8)), "2022-06-01"]
    write_jsonl("in.jsonl", [{"at": day} for day in days])
    assert cli("run in.jsonl --time at --window 1d --count * -o report.html").status == 0
    browser = page()
    axis = "return document.querySelector('.chart').layout.xaxis.range.map(time => time.slice(0, 10))"
    assert browser.execute_script(axis) == ["2021-12-31", "2022-01-28"]
    assert "2 windows lie far outside: 2009-01-01 (1 row), 2022-06-01 (1 row)." in text(browser, "#notes")[0]
    assert text(browser, "#window :checked") == ["2022-01-28"]
    click(browser, "Chart all windows")
    assert lines(browser) == {"": [1, None, *[8] * 28, None, 1]}


def test_the_first_and_last_years_can_be_charted(cli, page):
    days = ["0001-01-02", *["2024-01-01", "2024-01-02"] * 50, "9999-12-31"]
    write_jsonl("in.jsonl", [{"at": day} for day in days])
    assert (
        cli("run in.jsonl --time at --window 1d --timezone Asia/Tokyo --count * -o report.html").status == 0
    )
    browser = click(page(), "Chart all windows")
    assert text(browser, "#window option") == ["0001-01-02", "2024-01-01", "2024-01-02", "9999-12-31"]
    assert len(browser.find_elements("css selector", ".chart .point")) == 4


def test_times_are_in_the_jobs_zone_when_clocks_go_back(cli, page):
    write_jsonl("in.jsonl", [{"at": f"2024-11-03T0{hour}:30:00Z"} for hour in (4, 5, 6, 7)])
    line = "run in.jsonl --time at --timezone America/New_York --window 1h --max at -o report.html"
    assert cli(line).status == 0
    browser = page()
    assert text(browser, "#window option") == [
        "2024-11-03 00:00 to 01:00",
        "2024-11-03 01:00 (UTC-04:00)",
        "2024-11-03 01:00 (UTC-05:00)",
        "2024-11-03 02:00 to 03:00",
    ]
    (trace,) = traces(browser)
    assert [time[11:] for time in trace["x"]] == ["00:00", "01:00", "01:00", "02:00"]
    assert [time[11:] for time in trace["y"]] == ["00:30", "01:30", "01:30", "02:30"]


def test_quantiles_are_a_fan_and_a_ranking_keeps_its_order(cli, page):
    speeds = {"slow": 100, "fast": 1, "usual": 10}
    rows = [
        {"at": f"2024-01-0{day}", "k": k, "ms": n * day * speeds[k]}
        for day in (1, 2)
        for k in speeds
        for n in range(1, 11)
    ]
    write_jsonl("in.jsonl", rows)
    line = (
        "run in.jsonl --time at --window 1d --by k --quantiles ms --q 0.9,0.1,0.5 --order-by p90 --ascending"
    )
    assert cli(f"{line} --limit 2 -o report.html").status == 0
    browser = page()
    assert "the 2 smallest by p90" in text(browser, "#facts dd")
    assert [row[:2] for row in table(browser, "#keys")] == [["1", "fast"], ["2", "usual"]]
    assert table(browser, 0) == [["fast", "2", "10", "18"], ["usual", "20", "100", "180"]]
    assert [trace["y"] for trace in traces(browser) if "fill" in trace] == [
        [5, 10, 2, 1, None],
        [9, 18, 10, 5, None],
    ]
    assert lines(browser) == {"p90": [9, 18], "median": [5, 10], "p10": [1, 2]}
    choose(browser, ".metric select", "Compare the p90")
    assert lines(browser) == {"fast": [9, 18], "usual": [90, 180]}


def test_without_windows_there_are_bars_and_any_key_can_be_found(cli, page):
    write_jsonl("in.jsonl", [{"k": f"key{n}", "v": n} for n in range(1, 41)])
    assert cli("run in.jsonl --by k --sum v -o report.html").status == 0
    browser = page()
    assert table(browser, 0)[:2] == [["key40", "40"], ["key39", "39"]]
    widths = [bar.rect["width"] for bar in browser.find_elements("css selector", ".metric .bar")[:10]]
    assert widths == pytest.approx([widths[0] * n / 40 for n in range(40, 30, -1)], abs=1)
    assert ["key27", "27"] not in table(browser, 0)
    browser.find_element("id", "search").send_keys("Y27")
    assert ["key27", "27"] in table(click(browser, "key27"), 0)
    assert len(table(click(browser, "Show all 40"), 0)) == 40


def test_an_unproven_list_says_so_with_the_capacity_that_settles_it(cli, page):
    many = [{"k": "many", "v": v} for v in np.random.default_rng(0).integers(0, 6000, 30_000).tolist()]
    write_jsonl("in.jsonl", [{"k": "few", "v": 1}, *many])
    outcome = cli("run in.jsonl --by k --top v --k 2 --capacity 10 -o report.html")
    browser = page()
    (warning,) = text(browser, ".metric .warning")
    assert warning.startswith("1 of 2 lists is not proven, such as that of many.")
    assert warning[warning.index("--capacity") :] in outcome.err
    assert "unknown" in [row[-1] for row in table(browser, 0)]
    choose(browser, ".metric select", "few")
    assert table(browser, 0) == [["1", "1", "100%", "yes"]]


def test_users_text_stays_text_and_no_legend_is_clipped_on_a_narrow_screen(cli, page):
    items = [*HOSTILE, "W" * 200, "CMH"]
    rows = [
        {"at": f"2024-01-0{day}", "<i>k": key, "<u>v": item}
        for day in (1, 2)
        for key in (HOSTILE[0], None)
        for item in items
    ]
    write_jsonl("<b>in.jsonl", rows)
    line = "run <b>in.jsonl --time at --window 1d --by <i>k --top <u>v --count * -o report.html"
    assert cli(f"""{line} --where "'<img src=x>' <> ''" """).status == 0
    browser = page(width=360)
    assert text(browser, "h1") == ["<b>in.jsonl"]
    assert "'<img src=x>' <> ''" in text(browser, "#facts dd")
    assert sorted(text(browser, "#keys label")) == ["(null)", HOSTILE[0]]
    assert set(text(browser, ".legend button")) == {*items, "(null)"}
    browser.execute_script(
        "document.querySelectorAll('.chart').forEach(c => Plotly.Fx.hover(c, {xval: Date.UTC(2024, 0, 1)}))"
    )
    WebDriverWait(browser, 10, 0.05).until(
        lambda _: any(HOSTILE[2] in each for each in text(browser, ".legendtext"))
    )
    assert browser.execute_script("return [window.ran, document.querySelector('img, u, b')]") == [None, None]
    assert browser.execute_script("""
        const item = document.createRange();
        const cells = [...document.querySelectorAll("td span")];
        item.selectNodeContents(cells.find(cell => cell.textContent === "CMH"));
        const isCut = (e) => e.scrollWidth > e.clientWidth || e.getBoundingClientRect().right > 360;
        const cut = [...document.querySelectorAll(".legend button")].filter(isCut);
        return [document.documentElement.scrollWidth <= 360, cut.length, item.getClientRects().length];
    """) == [True, 0, 1]


def test_no_rows_and_no_keys(cli, page):
    Path("in.csv").write_text("k,v\n")
    assert cli("run in.csv --by k --distinct v -o report.html").status == 0
    assert text(page(), "#notes p") == ["There are no results."]
    assert cli("run in.csv --distinct v --mean v --quantiles v --top v -o report.html").status == 0
    browser = page()
    assert text(browser, ".figure") == ["0 ", "no values ", "0 "]
    assert ["median", "no values"] in [row for number in range(4) for row in table(browser, number)]


def test_every_hour_of_a_year_is_drawn_and_can_be_chosen(cli, page):
    hours, keys = np.divmod(np.arange(8760 * 2), 2)
    pq.write_table(results(hours * HOUR, keys=keys, estimate=hours + keys, count=keys), "year.parquet")
    assert cli("report year.parquet").status == 0
    browser = page()
    assert lines(browser) == {"1": [*range(1, 8761)], "0": [*range(8760)]}
    browser.find_element("id", "slider").send_keys(webdriver.Keys.HOME, webdriver.Keys.RIGHT)
    assert text(browser, ".caption") == ["1970-01-01 01:00 to 02:00"]
    assert table(browser, 0) == [["1", "2", "+1"], ["0", "1", "+1"]]
    assert lines(click(browser, "Zoom in"))["0"] == [*range(100)]
    browser.find_element("id", "slider").send_keys(webdriver.Keys.END)
    assert lines(drawn(browser))["0"] == [*range(8660, 8760)]


def test_lists_of_ids_and_examples_are_charted_by_their_number(cli, page):
    days = {1: [*range(1, 11), 151], 2: [1, 2, 3], 3: [1, 1, 2], 4: [1, 1, 3]}
    write_jsonl("in.jsonl", [{"at": f"2024-01-0{day}", "id": n} for day, ids in days.items() for n in ids])
    assert cli("run in.jsonl --time at --window 1d --missing id --rare id -o report.html").status == 0
    browser = page()
    assert {title: lines(browser, at)[""] for at, title in enumerate(text(browser, "h2"))} == {
        "Missing ids of id": [140, 0, 0, 1],
        "Values of id that occur only once": [11, 3, 1, 1],
    }


def test_an_overlap_has_a_line_for_each_pair_and_measure(cli, page):
    users = {"a": range(10), "b": range(7), "c": range(3)}
    write_jsonl(
        "in.jsonl",
        [
            {"at": f"2024-01-0{day}", "k": key, "v": n}
            for day in (1, 2, 3)
            for key in users
            for n in users[key]
        ],
    )
    assert cli("run in.jsonl --time at --window 1d --by k --set v --save-sketches s.parquet").status == 0
    assert cli("overlap s.parquet --window 1d --between k -o report.html").status == 0
    browser = page()
    assert text(browser, ".metric h2") == ["Overlap in the values of v"]
    assert (lines(browser)["b: both"], lines(browser)["c: both"]) == ([7] * 3, [3] * 3)
    assert ["b", "jaccard", "0.7", "0"] in table(browser, 0)
    assert cli("overlap s.parquet --window 1d -o report.html").status == 0
    assert lines(page())["both"] == [10, 10]


def test_negative_infinite_missing_and_textual_answers(cli, page):
    Path("in.csv").write_text(
        "at,n,name\n2024-01-01,-inf,x\n2024-01-02,,y\n2024-01-03,-2.5,z\n2024-01-04,-0.00002,z\n"
    )
    line = "run in.csv --time at --window 1d --sum n --max name --quantiles n -o r.csv -o r.jsonl"
    assert cli(line).status == 0
    assert cli("report r.csv -o other.html").status == cli("report r.jsonl -o report.html").status == 0
    assert content_of("other.html")["metrics"] == content_of("report.html")["metrics"]
    browser = page()
    assert lines(browser) == {"": [-2.5, -0.00002]}
    assert len(browser.find_elements("css selector", ".chart")) == 2
    assert text(browser, ".figure") == ["-0.00002 +2.5 since the window before", "z "]
    choose(browser, "#window", "2024-01-01")
    assert text(browser, ".figure") == ["-∞ ", "x "]


def test_a_profile_has_a_line_for_each_column(cli, page):
    rows = [f"2024-01-0{n} 12:00,{n},{item}\n" for n, item in enumerate(["NA", HOSTILE[1], HOSTILE[1]], 1)]
    Path("in.csv").write_text("at,n,<u>v\n" + "".join(rows))
    assert cli("profile in.csv --timezone Europe/Paris -o report.html -o p.parquet").status == 0
    browser = page(width=360)
    assert text(browser, "h1") == ["Profile of in.csv"]
    assert text(browser, "#columns b") == ["at", "n", "<u>v"]
    times = ["2024-01-01 12:00", "2024-01-02 12:00", "2024-01-03 12:00", "2024-01-03 12:00"]
    assert text(browser, "#columns dd") == [*times, "1", "2", "3", "3"]
    assert f"{HOSTILE[1]}2" in text(browser, "#columns li")
    assert any("--null" in each for each in text(browser, "#warnings p"))
    assert text(browser, "pre")[0].startswith("beamsketch run in.csv")
    assert browser.execute_script("return [window.ran, document.documentElement.scrollWidth <= 360]") == [
        None,
        True,
    ]
    assert cli("report p.parquet -o later.html").status == 0
    assert content_of("later.html")["profile"] == content_of()["profile"]
