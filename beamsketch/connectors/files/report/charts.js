// Charts over time. A line is a `name`, a `colour` and `points`, each of which is an `answer` and perhaps a `row` of it.

const MOST_MARKERS = 100;

// Plotly shows a number of milliseconds in the reader's own time zone, and text as it is written.
const startTexts = [];
const xOf = (point) => (startTexts[point.answer.window] ??= moment(windows.start[point.answer.window]));
const translucent = (colour, opacity) =>
  colour +
  Math.round(255 * opacity)
    .toString(16)
    .padStart(2, "0");
const isTime = (text) => /^\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?$/.test(text);

// The stretches that may be joined. One ends at a window without rows, and at one that has no value for this line.
function stretches(points, valueFor) {
  const found = [];
  points.forEach((point, at) => {
    if (valueFor(point) === null) return;
    const before = points[at - 1];
    if (before && found.at(-1)?.at(-1) === before && before.answer.run === point.answer.run) found.at(-1).push(point);
    else found.push([point]);
  });
  return found;
}

const finite = (value) => (Number.isFinite(value) ? value : null);

function bandTrace(points, low, high, fill) {
  const [x, y] = [[], []];
  for (const stretch of stretches(points, (point) => (finite(low(point)) === null ? null : finite(high(point))))) {
    for (const point of stretch) (x.push(xOf(point)), y.push(high(point)));
    for (const point of stretch.reverse()) (x.push(xOf(point)), y.push(low(point)));
    (x.push(null), y.push(null));
  }
  return { x, y, mode: "lines", fill: "toself", fillcolor: fill, line: { color: fill, width: 1 }, hoverinfo: "skip" };
}

function lineTraces({ name, colour, points, width, hasBand = true }, yOf) {
  const found = stretches(points, yOf);
  const drawn = found.flatMap((stretch, at) => (at ? [null, ...stretch] : stretch));
  const along = (value, gap = null) => drawn.map((point) => (point ? value(point) : gap));
  const isSparse = points.length <= MOST_MARKERS;
  const details = ({ row }) => [bounds(row), row.verdict === "yes" ? null : row.verdict, row.isOpen && "still open"];
  const line = {
    x: along(xOf),
    y: along(yOf),
    customdata: along((point) => point.answer.window),
    name: plain(name.slice(0, 40)),
    mode: isSparse ? "lines+markers" : "lines",
    line: { color: colour, width: width ?? (isSparse ? 2 : 1) },
    text: along((point) => plain(`${answerText(point.row)} (${details(point).filter(Boolean).join(", ")})`), ""),
    cliponaxis: false,
    // Where lines fill whole areas, those behind must show through.
    opacity: points.length > 10 * MOST_MARKERS ? 0.55 : 1,
    hovertemplate: name ? "%{text}" : "%{text}<extra></extra>",
  };
  if (isSparse) line.marker = { size: 6, symbol: along(({ row }) => (row.exact ? "circle" : "circle-open"), "circle") };
  const traces = [line];
  const lone = isSparse ? [] : found.filter((stretch) => stretch.length === 1).flat();
  if (lone.length)
    traces.push({
      x: lone.map(xOf),
      y: lone.map(yOf),
      mode: "markers",
      marker: { size: 3, color: colour },
      hoverinfo: "skip",
    });
  if (hasBand && points.some(({ row }) => row && !row.exact)) {
    traces.unshift(
      bandTrace(
        points,
        ({ row }) => row?.lower,
        ({ row }) => row?.upper,
        translucent(colour, 0.17),
      ),
    );
  }
  return traces;
}

const pointsOf = (answers, rowOf) => answers.map((answer) => ({ answer, row: rowOf(answer) }));

// One line for each key that is compared, through the same row of each answer.
function keyLines(metric, row) {
  const lines = [...chosen.keys].map(([key, colour]) => ({
    name: keyLabel(key),
    colour,
    points: pointsOf(chartedAnswers(metric, key), (answer) => answer.rows[row]),
  }));
  return { lines };
}

function fan(metric, key) {
  const [answers, colour, steps] = [chartedAnswers(metric, key), chosen.keys.get(key), ascendingQuantiles(metric)];
  const points = pointsOf(answers, () => null);
  const bands = steps.slice(1).map((high, at) => {
    const [lower, upper] = [steps[at], high].map(
      ({ row }) =>
        ({ answer }) =>
          answer.rows[row]?.estimate,
    );
    return bandTrace(points, lower, upper, translucent(colour, 0.7 * fanOpacity(steps[at].q, high.q)));
  });
  const middle = sortedBy(steps, ({ q }) => Math.abs(q - 0.5), true)[0];
  const every = Math.ceil(steps.length / COLOURS.length);
  const outlined = steps.filter((step, at) => step === middle || at % every === 0 || at === steps.length - 1);
  const lines = outlined.reverse().map((step) => ({
    name: percentile(step.q),
    colour: step === middle ? colour : translucent(colour, 0.4 + 1.2 * Math.min(step.q, 1 - step.q)),
    width: step === middle ? 2 : 1,
    hasBand: steps.length === 1,
    points: pointsOf(answers, (answer) => answer.rows[step.row]),
  }));
  return { lines, bands };
}

// What a row of a list or of a comparison is followed by from window to window. Where an overlap compares each
// window with the one before, its item is that window, and so is no part of the name.
function rowNamer(metric) {
  if (metric.shape !== "comparison") return (row) => (row.item === null ? null : named(row.item));
  const isOverTime = windows !== null && metric.item.texts.every(isTime);
  return (row) => (isOverTime ? row.verdict : `${named(row.item)}: ${row.verdict}`);
}

// One line for each of a key's largest items. An item that a window does not list leaves a gap, not a zero.
function itemLines(metric, key) {
  const [answers, nameOf, totals] = [chartedAnswers(metric, key), rowNamer(metric), new Map()];
  // A Jaccard index is a share, which would lie flat among counts.
  for (const row of answers.flatMap((answer) => answer.rows).filter((each) => each.verdict !== "jaccard")) {
    if (nameOf(row) !== null) totals.set(nameOf(row), (totals.get(nameOf(row)) ?? 0) + Math.abs(row.estimate));
  }
  const names = sortedBy([...totals.keys()], (name) => totals.get(name)).slice(0, COLOURS.length);
  const lines = names.map((name, at) => ({
    name,
    colour: COLOURS[at],
    points: pointsOf(answers, (answer) => answer.rows.find((row) => nameOf(row) === name)),
  }));
  return {
    lines,
    note: totals.size > names.length ? `The ${names.length} largest of ${number(totals.size)} are drawn.` : null,
  };
}

function chosenWindowMark() {
  const x = moment(windows.start[chosen.window]);
  const mark = {
    type: "line",
    x0: x,
    x1: x,
    yref: "paper",
    y0: 0,
    y1: 1,
    line: { color: "#525c6b", width: 1, dash: "dot" },
  };
  return isCharted(chosen.window) ? [mark] : [];
}

// Every chart has the same axis of time, so that they can be read against each other.
function timeAxis() {
  const [first, stop] = chartedRange();
  const [from, to] = [windows.start[first], windows.start[stop - 1]];
  const margin = Math.round((to - from) / 40) || windows.end[first] - from;
  // Plotly reads only years of four digits.
  const edges = [
    Math.max(from - margin, Date.parse("0000-01-01")),
    Math.min(to + margin, Date.parse("9999-12-31T23:59:59Z")),
  ];
  return { type: "date", range: edges.map(moment), gridcolor: "#eef0f3", automargin: true, tickangle: 0 };
}

// Fills `holder`, which must be in the page already. The legend is the page's own text, which wraps and is never cut.
function drawChart(holder, { lines, bands = [], note }, chooseWindow) {
  holder.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
  const rows = lines.flatMap((line) => line.points.map((point) => point.row)).filter(Boolean);
  const isOfTimes = rows.every((row) => row.estimate === null);
  const yOf = ({ row }) => (!row ? null : !isOfTimes ? finite(row.estimate) : isTime(row.item) ? row.item : null);
  if (!rows.some((row) => yOf({ row }) !== null)) return holder.replaceChildren();
  const traces = lines.map((line) => lineTraces(line, yOf));
  const data = [...bands, ...traces.flat()];
  const chart = make("div", { className: "chart" });
  const entries = lines.map((line, at) => {
    const onclick = ({ currentTarget: entry }) => {
      entry.ariaPressed = String(entry.ariaPressed === "false");
      Plotly.restyle(
        chart,
        { visible: entry.ariaPressed === "true" },
        traces[at].map((trace) => data.indexOf(trace)),
      );
    };
    return line.name && make("button", { ariaPressed: "true", onclick }, swatch(line.colour), line.name);
  });
  holder.replaceChildren(
    chart,
    make("div", { className: "legend" }, entries.filter(Boolean), note && make("p", {}, note)),
  );
  const layout = {
    margin: { t: 10, r: 12, b: 36, l: 44 },
    font: { family: "system-ui, sans-serif", size: 12 },
    xaxis: timeAxis(),
    yaxis: {
      type: isOfTimes ? "date" : "linear",
      gridcolor: "#eef0f3",
      zerolinecolor: "#b8bfca",
      automargin: true,
      rangemode: "tozero",
      fixedrange: true,
      exponentformat: "B",
    },
    shapes: chosenWindowMark(),
    showlegend: false,
    hovermode: "x unified",
    // On a touch screen, dragging must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  return Plotly.newPlot(chart, data, layout, { responsive: true, displayModeBar: false, showTips: false }).then(() => {
    chart.on("plotly_click", ({ points }) => chooseWindow(points[0].customdata));
  });
}
