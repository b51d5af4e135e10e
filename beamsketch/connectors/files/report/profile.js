// The page of `beamsketch profile`: its warnings, a line for each column, and the command to try next.

// The quantiles of times come as seconds.
function timeText(seconds, type) {
  if (type === "duration") return `${number(seconds)} s`;
  const text = moment(Math.round(seconds) * 1000);
  return type === "date" ? text.split(" ")[0] : type === "time of day" ? text.split(" ")[1] : text;
}

// The value and its bounds, or null for a column that has no quantiles.
function quantileTexts(column, q) {
  const [ofNumbers, ofTimes] = [column.quantiles, column.time_quantiles].map((rows) =>
    rows?.find((row) => row.item === q),
  );
  if (ofNumbers) return [number(ofNumbers.estimate, ofNumbers.exact), !ofNumbers.exact && bounds(ofNumbers)];
  if (!ofTimes || ofTimes.estimate === null) return null;
  const [value, lower, upper] = [ofTimes.estimate, ofTimes.lower, ofTimes.upper].map((each) =>
    timeText(each, column.type[0].item),
  );
  const day = value.slice(0, 11);
  const ends =
    day.endsWith(" ") && lower.startsWith(day) && upper.startsWith(day)
      ? [lower.slice(11), upper.slice(11)]
      : [lower, upper];
  return [value, lower !== upper && ends.join(" to ")];
}

const extremeTexts = (row) => row && [answerText(row)];

function spread(column) {
  const texts = {
    least: extremeTexts(column.min?.[0]),
    median: quantileTexts(column, "0.5"),
    p99: quantileTexts(column, "0.99"),
    greatest: extremeTexts(column.max?.[0]),
  };
  const lines = Object.entries(texts).filter(([, held]) => held);
  const line = ([label, [value, within]]) => [
    make("dt", {}, label),
    make("dd", {}, value, within && make("small", {}, within)),
  ];
  return lines.length ? make("dl", {}, lines.flatMap(line)) : "";
}

function topValues(column) {
  const rows = (column.top ?? []).filter((row) => row.item !== null);
  const scale = scaleOf([{ estimate: rows[0]?.count }]);
  const line = (row) => {
    const count = make("span", { title: percent(row.estimate, row.count) }, row.exact ? answerText(row) : bounds(row));
    return make("li", {}, make("span", {}, named(row.item)), bar(row, scale, COLOURS[0]), count);
  };
  const isUnproven = rows.some((row) => row.verdict === "unknown");
  return rows.length
    ? [
        make("ul", {}, rows.map(line)),
        isUnproven && make("small", {}, "Not proven: other values may be more frequent."),
      ]
    : "";
}

function profileSections({ columns, warnings, command }) {
  const flagged = new Set(warnings.map(([name]) => name));
  const nullsOf = (column) => column.count?.[0].nulls ?? 0;
  const cellsOf = (column) => nullsOf(column) + (column.count?.[0].estimate ?? 0);
  const types = ({ type }) => [
    type[0].item,
    ...type.slice(1).map((row) => make("small", {}, `${number(row.estimate)} ${row.item}`)),
  ];
  const shown = [
    {
      title: "column",
      kind: "text",
      cell: ({ name }) => [
        make("b", {}, named(name)),
        flagged.has(name) && make("small", { className: "flag" }, "has a warning"),
      ],
    },
    { title: "type", kind: "text", cell: types },
    {
      title: "nulls",
      cell: (column) => [
        number(nullsOf(column)),
        nullsOf(column) > 0 && make("small", {}, percent(nullsOf(column), cellsOf(column))),
      ],
    },
    { title: "different values", cell: (column) => withBounds(column.distinct?.[0]) },
    { title: "range", kind: "text spread", cell: spread },
    { title: "most frequent values", kind: "text list", cell: topValues },
  ];
  const [holder, limit] = [make("div"), { rows: 100 }];
  const finder = searchBox("Find a column", columns.length);
  finder.oninput = () =>
    holder.replaceChildren(
      table(
        shown,
        columns.filter(({ name }) => name.toLowerCase().includes(finder.value.toLowerCase())),
        limit,
      ),
    );
  finder.oninput();
  const section = (id, ...children) => make("section", { className: "wide", id }, ...children);
  const notices = warnings.map(([name, text]) => warning(name !== "*" && !text.includes(name) && `${name}: `, text));
  return [
    warnings.length > 0 && section("warnings", make("h2", {}, amount(warnings.length, "warning")), notices),
    section(
      "columns",
      make("div", { className: "top" }, make("h2", {}, amount(columns.length, "column")), finder),
      holder,
    ),
    section("command", make("h2", {}, "A job to try next"), make("pre", {}, command)),
  ].filter(Boolean);
}
