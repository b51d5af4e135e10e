// Looks answers up in the results, whose layout `content.py` gives, and holds what the reader has chosen.

const results = JSON.parse(byId("results").textContent);
const windows = results.windows ?? null;
const hasKeys = results.keyNames.length > 0;
const hasCharts = windows !== null && windows.start.length > 1;
const allKeys = range(0, results.keys.length);

const chosen = {
  keys: new Map(), // Each key that is compared, to its colour.
  window: 0,
  showsOutside: false,
  zoom: null, // The first window of the charts and the one after their last, if the reader has zoomed in.
};

const keyTitle = results.keyNames.join(" · ");
const keyLabel = (key) => results.keys[key].map(named).join(" · ");
const chartedRange = () => chosen.zoom ?? (chosen.showsOutside ? [0, windows.start.length] : windows.bulk);
const isCharted = (window) => window >= chartedRange()[0] && window < chartedRange()[1];

function windowLabel(window) {
  const { start, end, offset } = windows;
  const label = span(start[window], end[window]);
  // When clocks go back, two windows start at one time of day, and one of them may end there too.
  const near = range(Math.max(window - 120, 0), Math.min(window + 121, start.length));
  if (!near.some((other) => start[other] === start[window] && offset[other] !== offset[window])) return label;
  return `${moment(start[window])} (UTC${offset[window] < 0 ? "-" : "+"}${moment(Math.abs(offset[window]) * 60_000).slice(11)})`;
}

// The first position from `first` up to `stop` at which the sorted numbers reach `wanted`.
function search(numbers, wanted, first = 0, stop = numbers.length) {
  while (first < stop) {
    const middle = (first + stop) >> 1;
    if (numbers[middle] < wanted) first = middle + 1;
    else stop = middle;
  }
  return first;
}

// An answer is the rows of one metric, key and window. Those with the same `run` have no empty window between them.
function answerAt(metric, at) {
  const numberIn = (column, row) => (column[row] === null ? null : Number(column[row]));
  const textIn = (column, row) => (column ? column.texts[column.codes[row]] : null);
  const rows = range(metric.offsets[at], metric.offsets[at + 1]).map((row) => ({
    estimate: numberIn(metric.estimate, row),
    lower: numberIn(metric.lower ?? metric.estimate, row),
    upper: numberIn(metric.upper ?? metric.estimate, row),
    exact: metric.exact?.[row] !== 0,
    item: textIn(metric.item, row),
    verdict: textIn(metric.verdict, row),
    isOpen: textIn(metric.timing, row) === "early",
  }));
  // The ids of `missing` have no row for their number.
  const missing = metric.missing?.[at];
  const listsOnly = metric.shape === "total" && rows[0].item !== null;
  const total = { ...rows[0], estimate: missing, lower: missing, upper: missing, item: null, verdict: null };
  return {
    rows: listsOnly ? [total, ...rows] : rows,
    window: metric.window[at],
    run: search(metric.breaks ?? [], at + 1),
    count: metric.count[at],
    nulls: metric.nulls[at],
    rank: metric.rank?.[at] ?? null,
  };
}

const positionsOf = (metric, key) => range(metric.keyOffsets[key], metric.keyOffsets[key + 1]);
const chartedAnswers = (metric, key) =>
  positionsOf(metric, key)
    .filter((at) => isCharted(metric.window[at]))
    .map((at) => answerAt(metric, at));

// Null where the key has no rows in the window. With `before`, the answer of the window just before, if it has rows.
function answerIn(metric, key, window, before = false) {
  const [first, stop] = [metric.keyOffsets[key], metric.keyOffsets[key + 1]];
  const at = search(metric.window, window, first, stop);
  if (at === stop || metric.window[at] !== window) return null;
  if (!before) return answerAt(metric, at);
  return at > first && answerAt(metric, at - 1).run === answerAt(metric, at).run ? answerAt(metric, at - 1) : null;
}

// The key's place in the job's own ranking of the chosen window.
const rankOf = (key) =>
  results.metrics.map((metric) => answerIn(metric, key, chosen.window)?.rank).find(Boolean) ?? null;
const isRanked = results.metrics.some((metric) => metric.rank);

// What a row is ranked by: its number, or else its time or text.
const valueOf = (row) => row?.estimate ?? row?.item ?? null;
const answerText = (row) =>
  row.estimate !== null
    ? number(row.estimate, row.exact)
    : row.item !== null
      ? named(row.item)
      : row.exact
        ? "no values"
        : "unknown";

// Sorts by what `valueFor` gives. Those without a value come last in either direction.
function sortedBy(things, valueFor, ascending = false) {
  const values = new Map(things.map((thing) => [thing, valueFor(thing)]));
  return [...things].sort((one, other) => {
    const [a, b] = [values.get(one), values.get(other)];
    if (a === null || b === null) return (a === null) - (b === null);
    return ((a > b) - (a < b)) * (ascending ? 1 : -1);
  });
}
