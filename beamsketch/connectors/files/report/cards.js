// A card for each metric: its title, a chart over time, and a table of the chosen window.

const metricTitle = (metric) =>
  metric.title + metric.where.map((condition, at) => ` ${at ? "and" : "where"} ${condition}`).join("");
const listsItems = (metric) => ["list", "total", "comparison"].includes(metric.shape);
const colourOf = (key) => chosen.keys.get(key) ?? GREY;
const keyColumn = { title: keyTitle, kind: "text", cell: ({ key }) => [swatch(colourOf(key)), keyLabel(key)] };

function exactness(metric) {
  const holds = metric.confidence
    ? `${Number((100 * metric.confidence).toPrecision(12))}% confidence bounds`
    : "bounds";
  if (!metric.exact) return metric.shape === "list" ? "The counts are exact." : "Exact.";
  return metric.exact.includes(1) ? `Partly exact, and partly estimated with ${holds}.` : `Estimated, with ${holds}.`;
}

function unprovenWarning(metric) {
  if (!metric.unproven) return null;
  const { lists, of, advice } = metric.unproven;
  const which = of === 1 ? "This list is" : `${number(lists)} of ${number(of)} lists ${lists === 1 ? "is" : "are"}`;
  const row = metric.verdict?.codes.indexOf(metric.verdict.texts.indexOf("unknown")) ?? -1;
  let example = "";
  if (of > 1 && row >= 0) {
    const at = search(metric.offsets, row + 1) - 1;
    const place = [
      hasKeys && keyLabel(search(metric.keyOffsets, at + 1) - 1),
      windows && windowLabel(metric.window[at]),
    ];
    example = `, such as that of ${place.filter(Boolean).join(", ")}`;
  }
  return warning(
    `${which} not proven${example}. Where a verdict is unknown, the list may lack a value or hold a wrong one. ${advice}`,
  );
}

function caption(answers) {
  const held = answers.filter(Boolean);
  const when = windows && windowLabel(chosen.window) + (held.some((answer) => answer.rows[0].isOpen) ? ", so far" : "");
  let counted = null;
  if (answers.length === 1 && held.length) {
    const [{ count, nulls }] = held;
    counted = results.unit === "weight" ? `a weight of ${number(count)}` : `${number(count)} counted`;
    if (nulls) counted += `, ${amount(nulls, "null")}`;
  }
  return make("p", { className: "caption" }, [when, held.length ? counted : absence()].filter(Boolean).join(": "));
}

const absence = () =>
  windows?.areSessions ? "no such session" : results.choosesKeys ? "not in the results" : "no rows";

// A row for each key. Without a chart, and of a ranking or a session, all the window's keys are here.
function keyTable(metric, limit) {
  const leading = metric.shape === "quantiles" ? ascendingQuantiles(metric).at(-1).row : 0;
  const entryOf = (key) => ({
    key,
    answer: answerIn(metric, key, chosen.window),
    before: answerIn(metric, key, chosen.window, true),
  });
  const listsChosen = hasCharts && !isRanked && !windows.areSessions;
  const unsorted = listsChosen
    ? [...chosen.keys.keys()].map(entryOf)
    : allKeys.map(entryOf).filter(({ answer }) => answer);
  const entries = isRanked
    ? sortedBy(unsorted, ({ answer }) => answer?.rank ?? null, true)
    : sortedBy(unsorted, ({ answer }) => valueOf(answer?.rows[leading]));
  const first = ({ answer }) => answer?.rows[0];
  const heading = caption(entries.map(({ answer }) => answer));
  if (!entries.some(first)) return [heading];
  if (!hasKeys) {
    const [row, difference] = [first(entries[0]), change(first(entries[0]), entries[0].before?.rows[0])];
    const details = [!row.exact && bounds(row), row.verdict, difference && `${difference} since the window before`];
    return [
      heading,
      make("p", { className: "figure" }, answerText(row), " ", make("small", {}, details.filter(Boolean).join("; "))),
    ];
  }
  const scale = scaleOf(entries.flatMap(({ answer }) => answer?.rows.slice(0, metric.quantiles.length || 1) ?? []));
  if (metric.shape === "quantiles") {
    const columns = ascendingQuantiles(metric).map(({ q, row }) => ({
      title: percentile(q),
      cell: ({ answer }) => (answer ? withBounds(answer.rows[row]) : row === leading ? absence() : ""),
    }));
    const fans = { title: "", kind: "bars", cell: ({ key, answer }) => fanBar(metric, answer, scale, colourOf(key)) };
    return [heading, table([keyColumn, fans, ...columns], entries, limit)];
  }
  const some = (test) => entries.some((entry) => first(entry) && test(first(entry), entry));
  const isNumber = some((row) => row.estimate !== null);
  const isExact = !some((row) => !row.exact);
  const columns = [
    keyColumn,
    isNumber && { title: "", kind: "bars", cell: (entry) => bar(first(entry), scale, colourOf(entry.key)) },
    {
      title: isExact ? "value" : "estimate",
      kind: isNumber ? "" : "text",
      cell: (entry) => (first(entry) ? answerText(first(entry)) : absence()),
    },
    !isExact && { title: "bounds", cell: (entry) => first(entry) && bounds(first(entry)) },
    some((row) => row.verdict) && { title: "verdict", cell: (entry) => first(entry)?.verdict },
    isNumber &&
      some((_, { before }) => before) && {
        title: "change",
        cell: (entry) => change(first(entry), entry.before?.rows[0]),
      },
  ];
  return [heading, table(columns, entries, limit)];
}

// A row for each item or quantile of one key. Its bar has the colour of its line among `lines`.
function itemTable(metric, key, limit, lines) {
  const [answer, before] = [false, true].map((earlier) => answerIn(metric, key, chosen.window, earlier));
  const isQuantiles = metric.shape === "quantiles";
  const rows = (
    isQuantiles && answer ? ascendingQuantiles(metric).map(({ row }) => answer.rows[row]) : (answer?.rows ?? [])
  ).filter((row) => row && row.item !== null);
  if (!rows.length)
    return metric.shape === "total" ? [] : [caption([answer]), answer && make("p", {}, "The list is empty.")];
  const [nameOf, scale] = [rowNamer(metric), scaleOf(rows)];
  const earlier = new Map(before?.rows.map((row) => [nameOf(row), row]));
  const isList = metric.shape === "list";
  const colourFor = (row) =>
    hasCharts && !isQuantiles ? (lines.find(({ name }) => name === nameOf(row))?.colour ?? GREY) : colourOf(key);
  // A list in which all is proven needs no column to say so, but the one row of a majority does.
  const hasVerdicts = metric.verdict && (!isList || rows.length === 1 || rows.some((row) => row.verdict !== "yes"));
  const itemTitle = isQuantiles ? "percentile" : metric.shape === "comparison" ? "compared with" : metric.column;
  const columns = [
    { title: itemTitle, kind: "text", cell: (row) => (isQuantiles ? percentile(Number(row.item)) : named(row.item)) },
    metric.shape === "comparison" && { title: "measure", kind: "text", cell: (row) => row.verdict },
    metric.shape !== "total" && {
      title: "",
      kind: "bars",
      cell: (row) => row.verdict !== "jaccard" && bar(row, scale, colourFor(row)),
    },
    {
      title: !rows.every((row) => row.exact) ? "estimate" : isList || metric.shape === "total" ? results.unit : "value",
      cell: (row) => answerText({ ...row, item: null }),
    },
    rows.some((row) => !row.exact) && { title: "bounds", cell: bounds },
    isList && { title: "share", kind: "optional", cell: (row) => percent(row.estimate, answer.count) },
    hasVerdicts && metric.shape !== "comparison" && { title: "verdict", cell: (row) => row.verdict },
    before &&
      metric.shape !== "total" && {
        title: "change",
        cell: (row) => (earlier.has(nameOf(row)) ? change(row, earlier.get(nameOf(row))) : "new"),
      },
  ];
  const heading =
    metric.shape === "total"
      ? make("p", { className: "caption" }, hasKeys ? `Those of ${keyLabel(key)}` : "")
      : caption([answer]);
  return [heading, table(columns, rows, limit)];
}

// What a card can show where it cannot show all keys at once: one `key`, or one `row` of every key.
function viewsOf(metric) {
  const ofKeys = [...chosen.keys.keys()].map((key) => ({ label: keyLabel(key), key }));
  if (listsItems(metric)) return ofKeys;
  if (metric.shape !== "quantiles" || !hasCharts) return [];
  const ofRows = ascendingQuantiles(metric).map(({ q, row }) => ({ label: `Compare the ${percentile(q)}`, row }));
  return ofKeys.length > 1 ? [...ofKeys, ...ofRows] : ofKeys;
}

// Gives the card's element, and the functions that draw its chart and its table anew.
function metricCard(metric, chooseWindow) {
  const [chart, tables] = [make("div"), make("div", { className: "tables" })];
  const [limit, itemLimit] = [{ rows: FIRST_ROWS, keeps: ({ key }) => chosen.keys.has(key) }, { rows: FIRST_ROWS }];
  const picker = make("select", { ariaLabel: "What this card shows" });
  let [views, lines] = [[], []];
  const view = () => views[picker.selectedIndex] ?? {};

  function showTable() {
    const isOfItems = listsItems(metric) || (metric.shape === "quantiles" && !hasKeys);
    const parts = [
      ...(!isOfItems || metric.shape === "total" ? keyTable(metric, limit) : []),
      ...(isOfItems ? itemTable(metric, view().key ?? 0, itemLimit, lines) : []),
    ];
    tables.replaceChildren(...parts.filter(Boolean));
  }

  function showView() {
    const { key, row } = view();
    const isOfKeys = key === undefined || metric.shape === "total";
    const drawing =
      hasCharts &&
      (isOfKeys
        ? keyLines(metric, row ?? 0)
        : metric.shape === "quantiles"
          ? fan(metric, key)
          : itemLines(metric, key));
    lines = drawing.lines ?? [];
    showTable();
    return drawing && drawChart(chart, drawing, chooseWindow);
  }

  // `newKey` is one that the reader has just picked.
  function showKeys(newKey) {
    const before = view();
    views = viewsOf(metric);
    picker.replaceChildren(...views.map(({ label }) => new Option(label)));
    const wanted = before.row === undefined && newKey !== undefined ? { key: newKey } : before;
    picker.selectedIndex = Math.max(
      views.findIndex(({ key, row }) => key === wanted.key && row === wanted.row),
      0,
    );
    picker.hidden = !hasKeys || !views.length;
    return showView();
  }

  picker.onchange = showView;
  const title = make(
    "h2",
    {},
    metricTitle(metric),
    metric.isNamed && " ",
    metric.isNamed && make("small", {}, metric.name),
  );
  const element = make(
    "section",
    { className: "metric" },
    make("div", { className: "top" }, title, picker),
    make("p", {}, exactness(metric)),
    unprovenWarning(metric),
    chart,
    tables,
  );
  return { element, showKeys, showTable };
}
