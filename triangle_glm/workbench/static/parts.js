// Pieces that several views show and none can edit.

import { classes, h } from "./dom.js";

export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** A table as the server's document model writes it. */
export function table(style, { headings, rows, footer }) {
  const row = ([label, ...cells]) => h("tr", {}, h("th", { scope: "row" }, label), cells.map((cell) => h("td", {}, cell)));
  return h("table", { class: style },
    h("thead", {}, h("tr", {}, headings.map((text) => h("th", { scope: "col" }, text)))),
    h("tbody", {}, rows.map(row)),
    h("tfoot", {}, footer.map(row)));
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

/** Why the ultimate has moved since the previous review, if there is one. */
export function sincePrevious({ previous, movement }) {
  return movement.length > 0 && h("p", { class: "movement" },
    h("span", { class: "quiet" }, `Ultimate since ${previous}:`),
    movement.map(([label, amount]) => h("span", {}, `${label} `, h("b", {}, amount))));
}
