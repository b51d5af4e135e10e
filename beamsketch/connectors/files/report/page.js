// Users' text reaches the page only through textContent, or through `plain` where Plotly would read it as markup.
"use strict";

const results = JSON.parse(document.getElementById("results").textContent);
const COLOURS = ["#1f66b0", "#d1620a", "#2a8a57", "#b5357a", "#6b55b8", "#8a6d1c", "#128a99", "#646b75"];
const MOST_MARKERS = 200;
const byId = (id) => document.getElementById(id);
const digits = (value) => (Math.abs(value) < 1 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 3 });
const number = (value) => (value === null ? "unknown" : value.toLocaleString("en-US", digits(value)));
const named = (text) => (text === null ? "(null)" : text === "" ? '""' : text);
const plain = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const moment = (milliseconds) => new Date(milliseconds).toISOString().replace("T", " ").replace(/(:00)?\.000Z|Z/, "");
const keyLabel = (key) => results.keys[key].map(named).join(" · ");

function add(parent, tag, text) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  return element;
}

function rowsOf(series) {
  return series.estimate.map((estimate, at) => ({
    estimate,
    lower: (series.lower ?? series.estimate)[at],
    upper: (series.upper ?? series.estimate)[at],
    exact: series.exact[at] === 1,
    ...Object.fromEntries(
      ["start", "end", "count", "nulls", "item", "verdict", "timing", "missing"].map((name) => [name, series[name]?.[at] ?? null]),
    ),
  }));
}

function groupBy(rows, keyOf) {
  const groups = new Map();
  for (const row of rows) {
    if (!groups.has(keyOf(row))) groups.set(keyOf(row), []);
    groups.get(keyOf(row)).push(row);
  }
  return groups;
}

const bounds = (row) => (row.exact ? "exact" : `${number(row.lower)} to ${number(row.upper)}`);

// A line for each item. But where a window has one item under several verdicts, as an overlap does, for each verdict;
// and for each pair of them where a window has several such items.
function lineNamer(windows) {
  const byVerdict = windows.some((rows) => new Set(rows.map((row) => row.item)).size < rows.length);
  if (!byVerdict) return (row) => row.item;
  const byBoth = windows.some((rows) => new Set(rows.map((row) => row.verdict)).size < rows.length);
  return (row) => (byBoth ? `${named(row.item)}: ${row.verdict}` : row.verdict);
}

// Examples, and ids that are missing or repeated, differ from window to window. Their number is what has a trend.
function charted(rows) {
  const [first] = rows;
  if (["missing", "duplicate"].includes(first.verdict)) {
    const total = first.missing ?? 0;
    return [{ ...first, item: null, verdict: null, estimate: total, lower: total, upper: total }];
  }
  return rows.filter((row) => row.verdict !== "example");
}

function traces(name, rows, windows, colour) {
  const held = new Map(rows.map((row) => [row.start, row]));
  const x = windows.map(([first]) => first.start);
  // An item that is absent from a window leaves a gap: its count there is not known to be zero.
  const along = (value) => x.map((start) => (held.has(start) ? value(held.get(start)) : null));
  const band = { x: [], y: [] };
  let run = [];
  for (const row of [...along((each) => (each.upper === null ? null : each)), null]) {
    if (row !== null) {
      run.push(row);
    } else if (run.length) {
      const back = [...run].reverse();
      band.x.push(...run.map((each) => each.start), ...back.map((each) => each.start), null);
      band.y.push(...run.map((each) => each.upper), ...back.map((each) => each.lower), null);
      run = [];
    }
  }
  const isLone = (at) => !held.has(x[at - 1]) && !held.has(x[at + 1]);
  const line = {
    x,
    y: along((row) => row.estimate),
    name: name === null ? "answer" : plain(named(name).slice(0, 40)),
    legendgroup: colour,
    mode: x.length <= MOST_MARKERS || x.some((start, at) => held.has(start) && isLone(at)) ? "lines+markers" : "lines",
    line: { color: colour, width: x.length <= MOST_MARKERS ? 2 : 1 },
    marker: { size: x.length <= MOST_MARKERS ? 7 : 3, symbol: along((row) => (row.exact ? "circle" : "circle-open")) },
    text: along((row) => plain([bounds(row), row.verdict, row.timing === "early" ? "still open" : null].filter(Boolean).join(", "))),
    hovertemplate: "%{y:,} (%{text})",
  };
  if (rows.every((row) => row.exact)) return [line];
  const shade = { fill: "toself", fillcolor: `${colour}30`, line: { color: `${colour}30`, width: 1 }, mode: "lines" };
  return [{ ...band, ...shade, legendgroup: colour, showlegend: false, hoverinfo: "skip" }, line];
}

function drawChart(section, windows) {
  const total = (some) => some.reduce((sum, row) => sum + Math.abs(row.estimate), 0);
  const lines = [...groupBy(windows.flat(), lineNamer(windows))].sort((a, b) => total(b[1]) - total(a[1]));
  const drawn = lines.slice(0, COLOURS.length);
  if (lines.length > drawn.length) add(section, "p", `The ${drawn.length} largest of ${number(lines.length)} items are drawn.`);
  const chart = add(section, "div");
  chart.className = "chart";
  const layout = {
    margin: { t: 10, r: 10, b: 40, l: 50 },
    font: { family: "system-ui, sans-serif", size: 12 },
    xaxis: { type: "date", gridcolor: "#eef0f3" },
    yaxis: { gridcolor: "#eef0f3", automargin: true, rangemode: drawn.length > 1 ? "tozero" : "normal" },
    showlegend: drawn.some(([name]) => name !== null),
    hovermode: "x unified",
  };
  // Plotly shows a number of milliseconds in the reader's own time zone, and text as it is written.
  const inUtc = (trace) => ({ ...trace, x: trace.x.map((start) => (start === null ? null : moment(start))) });
  const data = drawn.flatMap(([name, some], at) => traces(name, some, windows, COLOURS[at])).map(inUtc);
  return () => Plotly.newPlot(chart, data, layout, { responsive: true, displayModeBar: false });
}

function drawLatest(section, windows) {
  const [latest, before] = [windows.at(-1), windows.at(-2)];
  const nameOf = lineNamer(windows);
  const earlier = new Map((before ?? []).map((row) => [nameOf(row), row.estimate]));
  const change = (row) => {
    if (row.estimate === null || earlier.get(nameOf(row)) === null) return "";
    const difference = row.estimate - earlier.get(nameOf(row));
    return Number.isNaN(difference) ? "new in the list" : (difference > 0 ? "+" : "") + number(difference);
  };
  const has = (name) => latest.some((row) => row[name] !== null);
  // The least or greatest of times or texts is an item with no number.
  const isNumber = has("estimate") || !has("item") || latest.length > 1;
  const columns = [
    has("item") && ["item", (row) => (row.item === null ? "" : named(row.item))],
    isNumber && ["estimate", (row) => (row.estimate === null && row.count === 0 ? "no values" : number(row.estimate))],
    ["bounds", bounds],
    has("verdict") && ["verdict", (row) => row.verdict ?? ""],
    before && isNumber && [`since ${moment(before[0].start)}`, change],
  ].filter(Boolean);
  const table = add(section, "table");
  const { start, end, count, nulls, timing } = latest[0];
  const when = start === null ? "In all" : `${moment(start)} to ${moment(end)}`;
  add(table, "caption", `${when}${timing === "early" ? ", so far" : ""}: ${number(count)} counted, ${number(nulls)} missing`);
  const head = add(table, "tr");
  for (const [title] of columns) add(head, "th", title);
  for (const row of latest) {
    const line = add(table, "tr");
    for (const [, cell] of columns) add(line, "td", cell(row));
  }
}

function show(key) {
  const main = byId("metrics");
  main.querySelectorAll(".chart").forEach(Plotly.purge);
  main.replaceChildren();
  const plots = [];
  for (const series of results.series.filter((each) => each.key === key).sort((a, b) => a.metric - b.metric)) {
    const [metric, column] = results.metrics[series.metric];
    const section = add(main, "section");
    add(section, "h2", `${metric} of ${column}`);
    const rows = rowsOf(series);
    const windows = [...groupBy(rows, (row) => `${row.start} ${row.end}`).values()];
    const exact = rows.filter((row) => row.exact).length;
    const facts = [exact === rows.length ? "Every answer is exact." : `${number(exact)} of ${number(rows.length)} answers are exact.`];
    const open = windows.filter((some) => some.some((row) => row.verdict === "unknown")).length;
    if (open) {
      const where = windows.length > 1 ? ` in ${number(open)} of ${number(windows.length)} windows` : "";
      facts.push(`The result is not proven${where}: a verdict is unknown. A larger capacity or --verify can settle it.`);
    }
    if (series.step > 1) facts.push(`One window in ${number(series.step)} is drawn, of ${number(series.windows)}.`);
    add(section, "p", facts.join(" "));
    if (windows.length > 1 && rows.some((row) => row.estimate !== null)) plots.push(drawChart(section, windows.map(charted)));
    drawLatest(section, windows);
  }
  // Only now do the charts know their widths.
  Promise.all(plots.map((plot) => plot())).then(() => (document.body.dataset.shown = key));
}

function listKeys() {
  const wanted = byId("search").value.toLowerCase();
  const matches = results.keys.map((_, key) => key).filter((key) => keyLabel(key).toLowerCase().includes(wanted));
  byId("key").replaceChildren(...matches.map((key) => new Option(keyLabel(key), key)));
  if (!matches.length) add(byId("key"), "option", "No key matches").disabled = true;
  show(matches[0] ?? -1);
}

const facts = [];
if (results.rows) {
  facts.push(`${number(results.rows.read)} rows read: ${number(results.rows.used)} used, ${number(results.rows.rejected)} rejected.`);
}
if (!results.series.length) facts.push("There are no results.");
if (results.keyNames.length) facts.push(`${number(results.keys.length)} keys, the busiest first.`);
byId("summary").textContent = facts.join(" ");
for (const note of results.notes) add(byId("notes"), "p", note);
byId("key-names").textContent = results.keyNames.join(" · ");
byId("filter").hidden = !results.keyNames.length;
byId("key").addEventListener("change", (event) => show(Number(event.target.value)));
byId("search").addEventListener("input", listKeys);
listKeys();
