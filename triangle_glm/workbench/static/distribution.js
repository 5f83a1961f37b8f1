// The simulated distribution of a segment's unpaid claims.

import { chart, compact, percent, ticks, valueAxis } from "./chart.js";
import { card } from "./controls.js";
import { h } from "./dom.js";
import { later } from "./later.js";
import { awaited, remark, table } from "./parts.js";

const SIZE = { width: 700, height: 260 };
const MARKED = ["75%", "95%", "99.5%"];

export function distributionView({ segment }) {
  return h("div", { id: "distribution" }, awaited(later("distribution", { segment }), (sample) =>
    h("div", { class: "beside wide" },
      h("div", { class: "stack" },
        card("Unpaid claims", {},
          h("p", { class: "quiet" }, `${sample.source}, re-centred on the selection. Not discounted.`),
          h("ul", { class: "remarks" }, sample.caveats.map((caveat) => remark(caveat))),
          histogram(sample)),
        card("Quantiles", {}, h("p", { class: "quiet" }, `${sample.basis}.`), table("figures", sample.margins))),
      card("By origin", {}, h("div", { class: "scroller" },
        table("figures", sample.origins))))));
}

function histogram({ shares, edges, quantiles, booked }) {
  const [low, high] = [edges[0], edges.at(-1)];
  const marks = ticks(low, high, 7).filter((value) => value >= low && value <= high).map((value) => [value, compact(value)]);
  const up = valueAxis([0, ...shares], percent);
  const flags = [{ level: "Selected", at: booked }, ...quantiles.filter(({ level }) => MARKED.includes(level))];
  return chart({ label: "Histogram of the simulated unpaid claims", ...SIZE, across: { low, high, marks }, up }, (x, y) => [
    shares.map((share, k) =>
      h("rect", { class: "bar", x: x(edges[k]), y: y(share), width: x(edges[k + 1]) - x(edges[k]), height: y(0) - y(share) })),
    flags.map(({ level, at }, k) => [
      h("path", { class: `line ${k ? "previous" : "series1 solid"}`, d: `M${x(at)} ${y(0)}V${y(up.high)}` }),
      h("text", { class: "flag", x: x(at), y: y(up.high) - 5, "text-anchor": k ? "middle" : "end" }, level),
    ]),
  ]);
}
