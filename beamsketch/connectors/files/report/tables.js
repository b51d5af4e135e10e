// Tables, and the bars that are drawn in their cells.

const FIRST_ROWS = 10;
const MORE_ROWS = 100;

// A column has a `title`, a `cell` for each row, and perhaps a `kind`, which is a class of the style sheet.
// Beyond `limit.rows` only those are shown that `limit.keeps`. A button shows more, and `limit` remembers that.
function table(columns, rows, limit = { rows: Infinity }) {
  columns = columns.filter(Boolean);
  const head = columns.map(({ title, kind, sort }) =>
    make("th", { className: kind ?? "", ariaSort: sort ?? null }, title),
  );
  const cell = ({ title, kind, cell }, row) => {
    const content = cell(row);
    const element = make(
      "td",
      { className: kind ?? "" },
      kind?.includes("text") && content ? make("span", {}, content) : content,
    );
    if (typeof title === "string") element.dataset.title = title;
    return element;
  };
  const shown = rows.filter((row, at) => at < limit.rows || limit.keeps?.(row));
  const body = shown.map((row) =>
    make(
      "tr",
      {},
      columns.map((column) => cell(column, row)),
    ),
  );
  const all = make("table", {}, make("thead", {}, make("tr", {}, head)), make("tbody", {}, body));
  const element = make("div", {}, make("div", { className: "scrolls" }, all));
  if (rows.length > shown.length) {
    const more = rows.length > 2 * MORE_ROWS + limit.rows ? MORE_ROWS : Infinity;
    const onclick = () => {
      limit.rows += more;
      element.replaceWith(table(columns, rows, limit));
    };
    element.append(
      make(
        "button",
        { className: "more", onclick },
        more === MORE_ROWS ? `Show ${more} more` : `Show all ${number(rows.length)}`,
      ),
    );
  }
  return element;
}

// Gives the function that places a number along a bar, in percent. The scale includes zero.
function scaleOf(rows) {
  const ends = rows.flatMap((row) => [row?.estimate, row?.lower, row?.upper]).filter(Number.isFinite);
  const [least, most] = [ends.reduce((a, b) => Math.min(a, b), 0), ends.reduce((a, b) => Math.max(a, b), 0)];
  return (value) => Math.min(Math.max((100 * (value - least)) / (most - least || 1), 0), 100);
}

function segment(scale, from, to, className, style) {
  const [left, right] = [scale(from), scale(to)].sort((a, b) => a - b);
  return styled(make("div", { className }), { left: `${left}%`, width: `${right - left}%`, ...style });
}

// An estimate has a whisker from its lower to its upper bound.
function bar(row, scale, colour) {
  if (!row || row.estimate === null) return null;
  const whisker = !row.exact && segment(scale, row.lower ?? -Infinity, row.upper ?? Infinity, "whisker");
  return make(
    "div",
    { className: "track" },
    segment(scale, 0, row.estimate, "bar", { background: colour, opacity: 0.7 }),
    whisker,
  );
}

// The quantiles in ascending order, each with its row in an answer.
const ascendingQuantiles = (metric) => metric.quantiles.map((q, row) => ({ q, row })).sort((a, b) => a.q - b.q);

// The band between two quantiles is the paler, the further it is from the median.
const fanOpacity = (low, high) => 0.08 + 0.9 * Math.min((low + high) / 2, 1 - (low + high) / 2);

function fanBar(metric, answer, scale, colour) {
  if (!answer || answer.rows[0].estimate === null) return null;
  const steps = ascendingQuantiles(metric)
    .filter(({ row }) => answer.rows[row])
    .map(({ q, row }) => ({ q, value: answer.rows[row].estimate }));
  const bands = steps.slice(1).map((high, at) => {
    return segment(scale, steps[at].value, high.value, "band", {
      background: colour,
      opacity: fanOpacity(steps[at].q, high.q),
    });
  });
  const ticks = steps.map(({ value }) =>
    styled(make("div", { className: "tick" }), { left: `${scale(value)}%`, background: colour }),
  );
  return make("div", { className: "track" }, bands, ticks.length <= 12 ? ticks : []);
}

// An answer with its bounds beneath it, for tables that have no column for them.
const withBounds = (row) => (row ? [answerText(row), !row.exact && make("small", {}, bounds(row))] : "");

function change(now, before) {
  if (!now || !before) return "";
  const difference = now.estimate - before.estimate;
  if (now.estimate === null || before.estimate === null || !Number.isFinite(difference)) return "";
  return (difference > 0 ? "+" : "") + number(difference, now.exact && before.exact);
}

// The field that filters a table. It is hidden if the table is short enough to be shown whole.
function searchBox(label, rows) {
  return make("input", {
    type: "search",
    id: "search",
    placeholder: label,
    ariaLabel: label,
    hidden: rows <= FIRST_ROWS,
  });
}
