// Choosing a tail, and its curve against the selected factors.

import { chart, extent, labelAxis, legend, line, markers } from "./chart.js";
import { card, editButton } from "./controls.js";
import { h } from "./dom.js";
import { state, submit } from "./store.js";

const SIZE = { width: 310, height: 170 };
// Excesses over 1 below this power of ten change no figure that is shown.
const FLOOR = -5;

const words = (name) => name[0].toUpperCase() + name.slice(1).replace("_", " ");

export function tailCard({ name: method, tail, steps, selected }) {
  const option = (text, label, factor, chosen) =>
    editButton({ "aria-pressed": chosen, disabled: factor === "no fit" }, { op: "choose_tail", method, text }, label, h("span", {}, factor));
  const own = { type: "button", "aria-pressed": tail.given && !tail.curves.some(({ name }) => name === tail.choice) };
  return card("Tail", {},
    h("div", { class: "options", role: "group", "aria-label": "Tail" },
      option("", "None", "1.0000", !tail.given),
      h("button", { ...own, onclick: () => document.querySelector("[aria-label='Tail factor']").focus() },
        "Your own", h("span", {}, own["aria-pressed"] ? selected.at(-1) : "type…")),
      tail.curves.map(({ name, factor }) => option(name, words(name), factor || "no fit", name === tail.choice))),
    plot(tail),
    tail.takes_start && start(method, tail, steps));
}

function start(method, tail, steps) {
  const edit = { op: "fit_tail_from", segment: state.page.segment, method };
  const onchange = ({ target }) => submit({ ...edit, step: target.selectedIndex ? target.value : null }, target);
  return h("label", { class: "inline" }, "Fit the curve from",
    h("select", { onchange, "aria-label": "Fit the curve from", value: steps[tail.start] ?? "the default" },
      ["the default", ...steps].map((label) => h("option", {}, label))));
}

function plot({ excess, curves, choice, ages, given, size, start, usual_start, end }) {
  const logs = (values) => values.map((value) => (value > 10 ** FLOOR ? Math.log10(value) : null));
  const points = logs(excess);
  const chosen = curves.find(({ name }) => name === choice);
  const typed = given && !chosen ? logs([size]) : [];
  // Bondy's curve has no values before the factor that it continues.
  const first = start ?? Math.max(usual_start, chosen?.excess.findIndex((value) => value != null) ?? 0);
  const fitted = [...points.entries()].filter(([step]) => chosen?.factor && step >= first && step <= (end ?? step));
  const [least, most] = extent([...points, ...typed, ...logs(chosen?.excess ?? [])]);
  const [low, high] = [Math.max(Math.floor(least - 0.3), FLOOR), Math.ceil(most)];
  const powers = Array.from({ length: high - low + 1 }, (_, k) => low + k);
  const up = { low, high, marks: powers.map((power) => [power, (1 + 10 ** power).toFixed(Math.max(-power, 0))]) };
  const within = (values) => logs(values).map((value) => (value != null && value >= low && value <= high ? value : null));
  const flat = excess.flatMap((value, step) => (value != null && points[step] == null ? [[step, low]] : []));
  const label = "The factors and the tail curves by starting age, on a log scale of their excess over 1";
  return [
    chart({ label, ...SIZE, across: labelAxis(ages, SIZE.width), up }, (x, y) => [
      h("rect", { class: "beyond", x: x(excess.length - 0.5), y: y(high), width: x(ages.length - 0.5) - x(excess.length - 0.5), height: y(low) - y(high) }),
      h("text", { x: x(excess.length - 0.5) + 5, y: y(high) + 13 }, "tail"),
      curves.map((curve) => line(within(curve.excess), x, y, curve === chosen ? "series1 solid" : "faint", words(curve.name))),
      markers([...points.entries()], x, y, "series0"),
      markers(fitted, x, y, "series1"),
      markers(typed.map((value) => [excess.length + 0.5, value]), x, y, "series1", 3),
      markers(flat, x, y, "series0 hollow", 4),
    ]),
    legend([
      { name: "Factors", style: "series0", shape: 0, joined: false },
      fitted.length && { name: "Fitted to", style: "series1", shape: 0, joined: false },
      typed[0] != null && { name: "Your tail, whole", style: "series1", shape: 3, joined: false },
      flat.length && { name: "1 or less", style: "series0 hollow", shape: 4, joined: false },
      chosen && { name: words(chosen.name), style: "series1 solid" },
      { name: chosen ? "Others" : "Curves", style: "faint" },
    ].filter(Boolean)),
  ];
}
