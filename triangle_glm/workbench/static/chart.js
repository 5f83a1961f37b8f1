// Plots as inline SVG. Series differ in marker and dash as well as in colour.

import { h } from "./dom.js";

const MARGIN = { left: 50, right: 16, top: 16, bottom: 24 };
const MARKERS = [
  "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
  "m-3-3h6v6h-6z",
  "m0-4.5l4 7.5h-8z",
  "m0-4.5l4.5 4.5-4.5 4.5-4.5-4.5z",
  "m0 4.5l4-7.5h-8z",
  "m-3.5-3.5l7 7m0-7l-7 7",
];
const numbers = (options) => new Intl.NumberFormat("en", { maximumSignificantDigits: 4, ...options }).format;
export const compact = numbers({ notation: "compact" });
export const percent = numbers({ style: "percent" });

/** Round values that cover a range. */
export function ticks(low, high, count = 5) {
  const rough = (high - low || Math.abs(high) || 1) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
  const first = Math.floor(low / step);
  const length = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length }, (_, k) => (first + k) * step);
}

export function extent(values) {
  const known = values.filter((value) => value != null);
  if (!known.length) return [0, 1];
  return [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
}

/** An axis of labels at 0, 1, 2..., as many of them as fit. */
export function labelAxis(labels, width) {
  const room = 7 * Math.max(...labels.map((label) => label.length)) + 12;
  const every = Math.ceil((labels.length * room) / (width - MARGIN.left - MARGIN.right));
  const marks = labels.map((label, k) => [k, label]).filter(([k]) => k % every === 0);
  return { low: -0.5, high: labels.length - 0.5, marks };
}

export function valueAxis(values, write = compact) {
  const marks = ticks(...extent(values));
  return { low: marks[0], high: marks.at(-1), marks: marks.map((value) => [value, write(value)]) };
}

/** Draw axes, and on them whatever `draw` returns when given the two scales. */
export function chart({ label, width, height, across, up }, draw) {
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const scale = ({ low, high }, from, to) => (value) =>
    Math.round(10 * (from + ((value - low) / (high - low)) * (to - from))) / 10;
  const [x, y] = [scale(across, MARGIN.left, right), scale(up, bottom, MARGIN.top)];
  return h("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    up.marks.map(([value, text]) => [
      h("path", { class: "rule", d: `M${MARGIN.left} ${y(value)}H${right}` }),
      h("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, text),
    ]),
    across.marks.map(([value, text]) => h("text", { x: x(value), y: bottom + 17, "text-anchor": "middle" }, text)),
    draw(x, y));
}

/** A line through values at 0, 1, 2..., broken where one is missing. */
export function line(values, x, y, style, title = null) {
  const piece = (value, k) => (value == null ? "" : `${values[k - 1] == null ? "M" : "L"}${x(k)} ${y(value)}h0`);
  return h("path", { class: `line ${style}`, d: values.map(piece).join("") }, title && h("title", {}, title));
}

/** Markers at points [x, y]. */
export function markers(points, x, y, style, shape = 0) {
  const piece = ([a, b]) => (b == null ? "" : `M${x(a)} ${y(b)}${MARKERS[shape % MARKERS.length]}`);
  return h("path", { class: `marker ${style}`, d: points.map(piece).join("") });
}

/** A key to series {name, style, shape?, joined?}. */
export function legend(series) {
  const same = (value) => value;
  const sample = ({ style, shape, joined = true }) =>
    h("svg", { viewBox: "0 0 28 12", "aria-hidden": true },
      joined && h("path", { class: `line ${style}`, d: "M1 6H27" }),
      shape != null && markers([[14, 6]], same, same, style, shape));
  return h("ul", { class: "legend" }, series.map((one) => h("li", {}, sample(one), one.name)));
}
