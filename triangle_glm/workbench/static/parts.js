// Pieces that several views show and none can edit.

import { classes, h } from "./dom.js";

export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** A table as the server's document model writes it. */
export function table(style, { headings, rows, footer }, shades = null) {
  const row = ([label, ...cells], grades) =>
    h("tr", {}, h("th", { scope: "row" }, label),
      cells.map((cell, k) => h("td", { class: classes(grades?.[k] && `shade${grades[k]}`) }, cell)));
  return h("table", { class: style },
    h("thead", {}, h("tr", {}, headings.map((text) => h("th", { scope: "col" }, text)))),
    h("tbody", {}, rows.map((cells, k) => row(cells, shades?.[k]))),
    h("tfoot", {}, footer.map((cells) => row(cells))));
}

/** A failure, a warning, a failed check or a note, under a word that says which. */
export function remark({ kind, text }, place = null) {
  const style = { Failed: "bad", Note: "quiet" }[kind] ?? "caution";
  return h("li", { class: `is-${style}` }, place, place && " · ", h("b", { class: style }, `${kind}. `), text);
}

/** Show a slow answer, marked as such while it is out of date. */
export function awaited({ value, error, fresh }, draw) {
  return h("div", { class: classes("stack", !fresh && value && "outdated"), "aria-busy": !fresh },
    value ? draw(value) : h("p", { class: "card" }, error ?? "Working this out. You can carry on meanwhile."));
}

/** A part of the server's document model: a table, some facts, a plot or a sentence. */
export function part({ title, table: cells, shades, facts, png, text }) {
  if (png) return h("img", { src: `data:image/png;base64,${png}`, alt: text });
  if (facts) {
    return h("dl", { class: "facts" }, facts.map(([name, value, remark]) =>
      h("div", {}, h("dt", { class: "quiet" }, name), h("dd", {}, h("b", {}, value), remark && h("small", {}, remark)))));
  }
  if (!cells) return h("p", { class: "quiet" }, text);
  return h("div", {}, title && h("h3", {}, title), h("div", { class: "scroller" }, table("figures dense", cells, shades)));
}

export function section(title, parts, style = null) {
  return parts.length > 0 && h("section", { class: classes("card", style) }, h("h2", {}, title), parts.map(part));
}
