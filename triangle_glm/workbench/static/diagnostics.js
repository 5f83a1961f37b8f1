// A method's checks and residuals, and the ratios between the segment's measures.

import { chart, labelAxis, legend, line, markers, valueAxis } from "./chart.js";
import { card, methodLinks } from "./controls.js";
import { classes, h } from "./dom.js";
import { later } from "./later.js";
import { awaited, remark, table } from "./parts.js";

const SIZE = { width: 360, height: 190 };
const HIGHLIGHTED = 3;

export function diagnosticsView({ segment, method }) {
  const answer = later("diagnostics", { segment, method });
  return h("div", { class: "stack", id: "diagnostics" },
    h("div", { class: "toolbar" }, methodLinks(), h("span", { class: "quiet" }, answer.value?.title)),
    awaited(answer, ({ residuals, checks, caveats, ratios }) => [
      residuals.length > 0 && card("Standardised residuals", {},
        h("div", { class: "thirds" }, residuals.map(residualPlot)),
        legend([{ name: "Residual", style: "cloud", shape: 0, joined: false }, { name: "Mean", style: "series1 solid" }])),
      card("Checks", {}, typeof checks === "string" ? h("p", {}, checks) : checkTable(checks),
        h("ul", { class: "remarks" }, caveats.map((caveat) => remark(caveat)))),
      ratios.length > 0 && card("The data, by age", {}, h("div", { class: "thirds" }, ratios.map(ratioPlot)), ratioLegend(ratios[0])),
    ]));
}

function checkTable(checks) {
  const outcome = (text) => h("span", { class: classes(text.startsWith("✗") && "bad") }, text);
  return table("prose", { ...checks, rows: checks.rows.map(([name, result, ...rest]) => [name, outcome(result), ...rest]) });
}

function panel(title, labels, values, draw) {
  const axes = { across: labelAxis(labels, SIZE.width), up: valueAxis(values) };
  return h("figure", {}, h("figcaption", {}, title), chart({ label: title, ...SIZE, ...axes }, draw));
}

function residualPlot({ title, labels, points, means }) {
  return panel(`By ${title.toLowerCase()}`, labels, [-2, 2, ...points.map(([, value]) => value)], (x, y) => [
    h("path", { class: "line faint solid", d: `M${x(-0.5)} ${y(0)}H${x(labels.length - 0.5)}` }),
    markers(points, x, y, "cloud"),
    line(means, x, y, "series1 solid"),
  ]);
}

function ratioPlot({ title, labels, lines }) {
  return panel(title, labels, lines.flatMap(([, values]) => values), (x, y) =>
    lines.map(([origin, values], k) => {
      const age = lines.length - 1 - k;
      if (age >= HIGHLIGHTED) return line(values, x, y, "faint solid", origin);
      return [line(values, x, y, `series${age}`, origin), markers([...values.entries()], x, y, `series${age}`, age)];
    }));
}

function ratioLegend({ lines }) {
  const latest = lines.slice(-HIGHLIGHTED).reverse().map(([name], age) => ({ name, style: `series${age}`, shape: age }));
  return legend([...latest, { name: "Earlier origins", style: "faint solid" }]);
}
