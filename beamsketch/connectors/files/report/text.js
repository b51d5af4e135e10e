// Elements, and numbers and times as text. Users' text reaches the page only as text nodes, or through `plain`.

const COLOURS = ["#1f66b0", "#d1620a", "#2a8a57", "#b5357a", "#6b55b8", "#8a6d1c", "#128a99", "#c22f2f"];
const GREY = "#a3abb8";
const DAY = 86_400_000;

const byId = (id) => document.getElementById(id);
const range = (first, stop) => Array.from({ length: Math.max(stop - first, 0) }, (_, at) => first + at);

// A child is an element or a text. One that is null or false is left out.
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return element;
}

function styled(element, style) {
  Object.assign(element.style, style);
  return element;
}

const swatch = (colour) => styled(make("i", { className: "swatch" }), { background: colour });
const warning = (...children) => make("p", { className: "warning" }, ...children);

// Plotly reads tags, entities and %{...} in text.
const plain = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const named = (text) => (text === null ? "(null)" : text.trim() === "" ? `"${text}"` : text);
const percentile = (q) => (q === 0.5 ? "median" : `p${Number((q * 100).toPrecision(12))}`);

const numberFormats = new Map();

// An exact answer keeps more digits than an estimate. Bounds are rounded outward.
function number(value, exact = true, roundingMode = "halfExpand") {
  if (value === null) return "unknown";
  const size = Math.abs(value);
  let digits = { maximumFractionDigits: size >= 1000 ? 2 * exact : size >= 100 && !exact ? 1 : 3 };
  if (size < 1) digits = { maximumSignificantDigits: 3 };
  if (size >= 2 ** 53 || (size && size < 1e-6)) digits = { notation: "scientific", maximumSignificantDigits: 6 };
  const key = JSON.stringify([digits, roundingMode]);
  if (!numberFormats.has(key)) numberFormats.set(key, new Intl.NumberFormat("en-US", { ...digits, roundingMode }));
  return numberFormats.get(key).format(value + 0);
}

const amount = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const bounds = (row) =>
  row.exact ? "exact" : `${number(row.lower, false, "floor")} to ${number(row.upper, false, "ceil")}`;

function percent(part, whole) {
  const share = (100 * part) / whole;
  if (!(whole > 0) || part === null) return "";
  if (share > 0 && share < 0.1) return "<0.1%";
  return share > 99.9 && share < 100 ? ">99.9%" : `${Number(share.toFixed(1))}%`;
}

// Times are milliseconds on the job's wall clock. They are spelt as if in UTC, so the reader's zone plays no part.
const moment = (time) =>
  new Date(time)
    .toISOString()
    .replace("T", " ")
    .replace(/(:00)?\.000Z|Z/, "");
const dayOrMoment = (time) => moment(time).replace(/ 00:00$/, "");

function span(start, end) {
  if (start % DAY === 0 && end % DAY === 0) {
    return end - start === DAY ? dayOrMoment(start) : `${dayOrMoment(start)} through ${dayOrMoment(end - DAY)}`;
  }
  const isOneDay = Math.floor(start / DAY) === Math.floor(end / DAY);
  return `${moment(start)} to ${isOneDay ? moment(end).split(" ")[1] : moment(end)}`;
}
