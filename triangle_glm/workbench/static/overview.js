// All the segments, and what needs attention in them.

import { card } from "./controls.js";
import { h } from "./dom.js";
import { later } from "./later.js";
import { plural, remark, sincePrevious, table } from "./parts.js";
import { link } from "./store.js";

export function overviewView(page) {
  const { segments, caveats, overview } = page;
  const checks = new Map(segments.filter(({ failed }) => !failed).map(({ name }) => [name, later("checks", { segment: name })]));
  const row = (segment, k) => [
    h("a", { href: link({ segment: segment.name, view: "factors", method: null }) }, segment.title),
    ...overview.rows[k].slice(1),
    standing(segment, checks.get(segment.name)),
  ];
  return h("div", { class: "stack", id: "overview" },
    card("Segments", {}, h("div", { class: "scroller" },
      table("figures", { headings: [...overview.headings, "Attention"], rows: segments.map(row), footer: [[...overview.footer[0], ""]] })),
      sincePrevious(page)),
    attention(segments, caveats, checks));
}

function standing({ failed, warnings }, checks) {
  if (failed) return h("span", { class: "bad" }, "✗ Failed");
  const count = checks.value?.failed.length;
  const found = [warnings && plural(warnings, "warning"), count && plural(count, "failed check")].filter(Boolean);
  if (found.length) return h("span", { class: "caution" }, `⚠ ${found.join(", ")}`);
  return h("span", { class: "quiet" }, checks.fresh ? (checks.value?.made ? "✓ None" : "Not checked") : "Checking…");
}

function attention(segments, caveats, checks) {
  const titles = new Map(segments.map(({ name, title }) => [name, title]));
  const to = (segment, view, method = null) => segment && h("a", { href: link({ segment, view, method }) }, titles.get(segment));
  const failed = [...checks].flatMap(([segment, { value }]) =>
    (value?.failed ?? []).map((caveat) => remark(caveat, to(segment, "diagnostics", caveat.method))));
  const answers = [...checks.values()];
  const waiting = answers.filter(({ fresh }) => !fresh).length;
  const made = answers.reduce((sum, { value }) => sum + (value?.made ?? 0), 0);
  const tally = `${failed.length || "None"} of ${plural(made, "check")} failed, at a level of 5% shared between each segment's checks.`;
  return card("What needs attention", {},
    h("ul", { class: "remarks" }, caveats.map((caveat) => remark(caveat, to(caveat.segment, "factors"))), failed),
    h("p", { class: "quiet", "aria-busy": waiting > 0 }, waiting ? `Checking ${plural(waiting, "segment")}…` : tally));
}
