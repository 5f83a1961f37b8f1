// A method's checks and residuals, and the ratios between the segment's measures.

import { chart, labelAxis, legend, line, markers, percent, valueAxis } from "./chart.js";
import { card, methodLinks } from "./controls.js";
import { classes, h } from "./dom.js";
import { later } from "./later.js";
import { awaited, part, remark, table } from "./parts.js";

const SIZE = { width: 360, height: 190 };
const HIGHLIGHTED = 3;

export function diagnosticsView({ segment, method }) {
  const answer = later("diagnostics", { segment, method });
  return h("div", { class: "stack", id: "diagnostics" },
    h("div", { class: "toolbar" }, methodLinks(), h("span", { class: "quiet" }, answer.value?.title)),
    awaited(answer, ({ residuals, checks, caveats, ratios }) => [
      residuals[0].points?.length > 0 && card("Standardised residuals", {},
        h("div", { class: "thirds" }, residuals.map((panel) => scatter(panel, [-2, 2]))),
        legend([{ name: "Residual", style: "cloud", shape: 0, joined: false }, { name: "Mean", style: "series1 solid" }])),
      card("Checks", {}, typeof checks === "string" ? h("p", {}, checks) : checkTable(checks),
        h("ul", { class: "remarks" }, caveats.map((caveat) => remark(caveat)))),
      typeof ratios !== "string" && ratios.map(ratioCard),
    ]));
}

function checkTable(checks) {
  const outcome = (text) => h("span", { class: classes(text.startsWith("✗") && "bad") }, text);
  return table("prose", { ...checks, rows: checks.rows.map(([name, result, ...rest]) => [name, outcome(result), ...rest]) });
}

function panel(title, labels, values, write, draw) {
  const axes = { across: labelAxis(labels, SIZE.width), up: valueAxis(values, write) };
  return h("figure", {}, h("figcaption", {}, title), chart({ label: title, ...SIZE, ...axes }, draw));
}

/** Points with their averages. The axis covers `range` too. */
function scatter({ title, labels, points, averages }, range, write) {
  return panel(title, labels, [...range, ...points.map(([, value]) => value)], write, (x, y) => [
    h("path", { class: "line faint solid", d: `M${x(-0.5)} ${y(0)}H${x(labels.length - 0.5)}` }),
    markers(points, x, y, "cloud"),
    line(averages, x, y, "series1 solid"),
  ]);
}

function ratioCard(ratio) {
  // The medians are drawn alone, and not for the first short diagonals, whose noise would flatten them.
  const { points } = ratio.changes;
  const averages = ratio.changes.averages.map((value, k) => (points.filter(([at]) => at === k).length < 4 ? null : value));
  const changes = { ...ratio.changes, averages, points: [...averages.entries()] };
  return card(ratio.title, {},
    h("div", { class: "pair" }, h("div", {}, ratioPlot(ratio), ratioLegend(ratio)), scatter(changes, [0], percent)),
    h("h3", {}, "By origin and age. Orange is high for its age, and blue low."), part(ratio.values));
}

function ratioPlot({ labels, lines }) {
  return panel("By age", labels, lines.flatMap(([, values]) => values), undefined, (x, y) =>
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
