// The table of keys, which ranks them by any answer and picks those to compare.

const MOST_QUANTILE_COLUMNS = 4;

const marked = (row) => (row.exact || row.estimate === null ? "" : "≈ ") + answerText(row);

// What keys can be ranked by. Each has a `title`, the `value` of a key, and its `cell`.
function measures() {
  const unit = results.unit[0].toUpperCase() + results.unit.slice(1);
  const total = {
    title: !hasCharts
      ? unit
      : `${unit} in ${windows.slides ? "its busiest window" : results.choosesKeys ? "the windows that list it" : "all windows"}`,
    value: (key) => results.keyRows[key],
    cell: (key) => number(results.keyRows[key]),
  };
  const ofMetrics = results.metrics.flatMap((metric) => {
    const title = metric.isNamed ? metric.name : metricTitle(metric);
    const measure = (row, title, cell = marked) => {
      const rowOf = (key) => answerIn(metric, key, chosen.window)?.rows[row];
      return { title, rowOf, value: (key) => valueOf(rowOf(key)), cell: (key) => (rowOf(key) ? cell(rowOf(key)) : "") };
    };
    if (metric.shape === "comparison") return [];
    if (metric.shape === "list") {
      const leader = (row) =>
        row.item === null
          ? ""
          : `${row.item.length > 24 ? `${row.item.slice(0, 24)}…` : named(row.item)} (${marked(row)})`;
      // The one row of a majority names a candidate, which may well have none.
      return [
        measure(0, title, (row) =>
          row.verdict === "no" ? "no" : leader(row) + (row.verdict === "unknown" ? ", not proven" : ""),
        ),
      ];
    }
    if (metric.shape !== "quantiles") return [measure(0, title)];
    const steps = ascendingQuantiles(metric);
    const shown =
      steps.length <= MOST_QUANTILE_COLUMNS
        ? steps
        : steps.filter(({ q }, at) => q === 0.5 || at === 0 || at === steps.length - 1);
    return shown.map(({ q, row }) => measure(row, `${percentile(q)} of ${title.replace(/^Percentiles of /, "")}`));
  });
  // A session belongs to one key, so there is no window in which to rank answers.
  if (windows?.areSessions) return [total];
  const twin =
    !hasCharts && ofMetrics.find((measure) => allKeys.every((key) => measure.value(key) === total.value(key)));
  return [twin || total, ...ofMetrics.filter((measure) => measure !== twin)];
}

// Gives the element, the function that draws it anew, and the keys in their present order.
function keyRanking(onPick) {
  const byJob = { title: "#", value: rankOf, ascends: true };
  const columns = measures();
  const limit = {
    rows: allKeys.length <= FIRST_ROWS ? FIRST_ROWS : COLOURS.length,
    keeps: (key) => chosen.keys.has(key),
  };
  const finder = searchBox("Find a key", allKeys.length);
  const [hint, holder] = [make("p"), make("div")];
  let [order, ascending] = isRanked ? [byJob, true] : [columns[0], false];
  const ranked = () => sortedBy(allKeys, order.value, ascending);

  function sortable(measure) {
    const onclick = () => {
      [order, ascending] = [measure, measure === order ? !ascending : Boolean(measure.ascends)];
      show();
    };
    return {
      title: make("button", { onclick }, measure.title),
      sort: measure === order ? (ascending ? "ascending" : "descending") : null,
    };
  }

  function pick(key) {
    if (!chosen.keys.delete(key)) {
      if (chosen.keys.size === COLOURS.length) chosen.keys.delete(chosen.keys.keys().next().value);
      chosen.keys.set(
        key,
        COLOURS.find((colour) => ![...chosen.keys.values()].includes(colour)),
      );
    }
    onPick(chosen.keys.has(key) ? key : undefined);
  }

  function checkbox(key) {
    const checked = chosen.keys.has(key);
    const box = make("input", {
      type: "checkbox",
      checked,
      disabled: checked && chosen.keys.size === 1,
      onchange: () => pick(key),
    });
    return make("label", {}, styled(box, { accentColor: colourOf(key), marginRight: "7px" }), keyLabel(key));
  }

  function show() {
    const keys = ranked();
    const places = new Map(
      keys.map((key, at) => [key, isRanked ? rankOf(key) : order.value(key) === null ? null : at + 1]),
    );
    const found = keys.filter((key) => keyLabel(key).toLowerCase().includes(finder.value.toLowerCase()));
    const rowOf = order.rowOf ?? ((key) => ({ estimate: results.keyRows[key], exact: true }));
    const scale = scaleOf(keys.map(rowOf));
    const shown = [
      { ...(isRanked ? sortable(byJob) : { title: "#" }), kind: "rank", cell: (key) => places.get(key) },
      { title: keyTitle, kind: "text", cell: checkbox },
      order !== byJob && { title: "", kind: "bars optional", cell: (key) => bar(rowOf(key), scale, colourOf(key)) },
      ...columns.map((measure) => ({ ...sortable(measure), cell: measure.cell })),
    ];
    const when = hasCharts && columns.length > 1 ? `The answers are those of ${windowLabel(chosen.window)}. ` : "";
    hint.textContent = `${when}Tick up to ${COLOURS.length} keys to compare them below, or click a heading to rank by it.`;
    const scrolled = holder.querySelector(".scrolls")?.scrollLeft ?? 0;
    holder.replaceChildren(
      found.length ? table(shown, found, limit) : make("p", { className: "caption" }, "No key on this page matches."),
    );
    holder.querySelector(".scrolls")?.scrollTo(scrolled, 0);
  }

  finder.oninput = show;
  const top = make(
    "div",
    { className: "top" },
    make("h2", {}, `${amount(allKeys.length, "key")} by ${keyTitle}`),
    finder,
  );
  return { element: make("section", { className: "wide", id: "keys" }, top, hint, holder), show, ranked };
}
