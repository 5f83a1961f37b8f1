// The distribution of a segment's unpaid claims, as its pack has it.

import { h } from "./dom.js";
import { later } from "./later.js";
import { awaited, remark, section } from "./parts.js";

export function distributionView({ segment }) {
  return h("div", { id: "distribution" }, awaited(later("distribution", { segment }), ({ caveats, distribution, origins }) => [
    caveats.length > 0 && h("ul", { class: "remarks" }, caveats.map((caveat) => remark(caveat))),
    h("div", { class: "halves" }, section("Unpaid claims", distribution, "plotted"), section("By origin", origins)),
  ]));
}
