// Puts the page together, and redraws its parts when the reader chooses keys or a window.

const FIRST_KEYS = 5;
const MOST_OPTIONS = 400;

function showHeading() {
  const title = results.profile ? `Profile of ${results.title}` : results.title;
  document.title = `${title} · beamsketch`;
  document.querySelector("h1").textContent = title;
  byId("facts").append(
    ...results.facts.map(([label, text]) => make("div", {}, make("dt", {}, label), make("dd", {}, text))),
  );
  byId("notes").append(...results.notes.map((note) => warning(note)));
  document
    .querySelector("footer")
    .append(
      make(
        "p",
        {},
        hasCharts &&
          "● is exact, and ○ an estimate with its bounds as a band. A line breaks where a window has no rows, or does not list that key or value.",
      ),
      make(
        "p",
        {},
        hasCharts && "Click a chart to choose a window, and drag over it to enlarge a part. ",
        `Times are in ${results.timezone}. Made by beamsketch.`,
      ),
    );
}

// Says which windows lie outside the charts, with a button that takes them in.
function outsideNote(redraw) {
  const {
    windows: count,
    span: [start, end],
    named: strays,
  } = windows.outside;
  const size = (rows) => (results.unit === "rows" ? amount(rows, "row") : `a ${results.unit} of ${number(rows)}`);
  const listed =
    strays.map(([time, rows]) => `${dayOrMoment(time)} (${size(rows)})`).join(", ") +
    (count > strays.length ? " and others" : "");
  const button = make("button", { id: "outside" }, "Chart all windows");
  button.onclick = () => {
    [chosen.showsOutside, chosen.zoom] = [!chosen.showsOutside, null];
    button.textContent = chosen.showsOutside ? "Chart only the bulk" : "Chart all windows";
    redraw();
  };
  return warning(
    `The charts open on ${span(start, end)}. ${amount(count, "window")} ${count === 1 ? "lies" : "lie"} far outside: ${listed}.`,
    button,
  );
}

// A session belongs to one key, so only those of the compared keys are offered.
function offeredWindows() {
  if (!windows.areSessions) return range(0, windows.start.length);
  const held = results.metrics.flatMap((metric) =>
    [...chosen.keys.keys()].flatMap((key) => positionsOf(metric, key).map((at) => metric.window[at])),
  );
  return [...new Set(held)].sort((a, b) => a - b);
}

// As many windows around the chosen one as a chart can mark singly. They stay within the bulk if it does.
function windowsAround() {
  const isInBulk = chosen.window >= windows.bulk[0] && chosen.window < windows.bulk[1];
  const [least, most] = isInBulk
    ? windows.bulk
    : chosen.window < windows.bulk[0]
      ? [0, windows.bulk[0]]
      : [windows.bulk[1], windows.start.length];
  const first = Math.max(Math.min(chosen.window - MOST_MARKERS / 2, most - MOST_MARKERS), least);
  return [first, Math.min(first + MOST_MARKERS, most)];
}

// The list has the windows around the chosen one, and the slider reaches all.
function showWindowPicker(chooseWindow) {
  const offered = offeredWindows();
  const at = search(offered, chosen.window);
  const first = Math.max(Math.min(at - MOST_OPTIONS / 2, offered.length - MOST_OPTIONS), 0);
  const options = offered
    .slice(first, first + MOST_OPTIONS)
    .map((window) => new Option(windowLabel(window), window, false, window === chosen.window));
  byId("window").replaceChildren(...options);
  byId("window").onchange = ({ target }) => chooseWindow(Number(target.value));
  Object.assign(byId("slider"), {
    max: offered.length - 1,
    value: at,
    oninput: ({ target }) => chooseWindow(offered[target.value]),
  });
  Object.assign(byId("earlier"), { disabled: at === 0, onclick: () => chooseWindow(offered[at - 1]) });
  Object.assign(byId("later"), { disabled: at >= offered.length - 1, onclick: () => chooseWindow(offered[at + 1]) });
  Object.assign(byId("zoom"), {
    hidden: windows.areSessions || offered.length <= 2 * MOST_MARKERS,
    textContent: chosen.zoom ? "Zoom out" : "Zoom in",
  });
  document.querySelector("nav").hidden = false;
}

function showResults() {
  const cards = results.metrics.map((metric) => metricCard(metric, chooseWindow));
  const ranking = hasKeys ? keyRanking(showKeys) : null;

  function chooseWindow(window) {
    chosen.window = window;
    if (chosen.zoom && !isCharted(window)) return zoom(windowsAround());
    showWindowPicker(chooseWindow);
    ranking?.show();
    for (const card of cards) card.showTable();
    for (const chart of document.querySelectorAll(".chart")) Plotly.relayout(chart, { shapes: chosenWindowMark() });
  }

  function zoom(windowRange) {
    chosen.zoom = windowRange;
    showKeys();
  }

  function showKeys(newKey) {
    delete document.body.dataset.drawn;
    if (hasCharts) {
      const offered = offeredWindows();
      if (!offered.includes(chosen.window)) chosen.window = offered.findLast(isCharted) ?? offered.at(-1);
      showWindowPicker(chooseWindow);
    }
    ranking?.show();
    Promise.all(cards.map((card) => card.showKeys(newKey))).then(() => (document.body.dataset.drawn = "yes"));
  }

  byId("zoom").onclick = () => zoom(chosen.zoom ? null : windowsAround());
  if (windows) {
    // The windows that the page holds may all be outside the bulk of those that it does not.
    if (windows.bulk[0] === windows.bulk[1]) windows.bulk = [0, windows.start.length];
    else if (windows.outside.windows && hasCharts) byId("notes").append(outsideNote(showKeys));
    chosen.window = windows.bulk[1] - 1;
  }
  // Where a job keeps only some keys of each window, those that it keeps most often have the longest lines.
  const inOrder = ranking?.ranked() ?? allKeys;
  const windowsOf = (key) => results.metrics[0].keyOffsets[key + 1] - results.metrics[0].keyOffsets[key];
  const leaders = (isRanked ? sortedBy(inOrder, windowsOf) : inOrder).slice(0, FIRST_KEYS);
  chosen.keys = new Map(leaders.map((key, at) => [key, COLOURS[at]]));
  // Charts take their widths from the page, so the cards go in first.
  document.querySelector("main").append(...[ranking, ...cards].filter(Boolean).map(({ element }) => element));
  showKeys();
}

showHeading();
if (results.profile) document.querySelector("main").append(...profileSections(results.profile));
if (results.metrics.length) showResults();
else document.body.dataset.drawn = "yes";
