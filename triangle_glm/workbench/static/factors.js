// The factor exhibit: link ratios as a heat map, the averages, and the selected factors.

import { card, editButton, field, grid, judgementList, methodLinks } from "./controls.js";
import { classes, h } from "./dom.js";
import { tailCard } from "./tail.js";

// The averages that stay in view however many origins there are.
const PINNED = /^volume|^simple$/;
const STRONG = { 3: "far above the others", "-3": "far below the others" };

export function factorsView({ factors, about }) {
  return h("div", { class: "beside", id: "factors" },
    h("section", { class: "card exhibit", "aria-label": "Link ratios" },
      h("div", { class: "toolbar" }, methodLinks(), h("span", { class: "quiet" }, factors.title),
        h("button", { type: "button", class: "link", onclick: showAverages }, "More averages")),
      h("p", { class: "quiet about" }, about),
      diagonals(factors),
      h("div", { class: "scroller", id: `exhibit-${factors.name}` }, exhibit(factors)),
      key()),
    h("div", { class: "stack" },
      factors.tail && tailCard(factors),
      card("Judgements and reasons", {}, judgementList(factors.name, factors.judgements))));
}

const showAverages = () => document.querySelector(".exhibit .scroller").scrollTo({ top: 1e6 });

function outline(diagonal) {
  for (const cell of document.querySelectorAll("[data-diagonal]")) {
    cell.toggleAttribute("data-outlined", cell.dataset.diagonal === String(diagonal));
  }
}

function diagonals({ name: method, diagonals }) {
  const chip = ({ at, label, excluded }) => {
    const [on, off] = [() => outline(at), () => outline(null)];
    const attributes = {
      "aria-label": `Exclude diagonal ${label}`, "aria-pressed": excluded, class: classes(excluded && "excluded"),
      onmouseenter: on, onfocus: on, onmouseleave: off, onblur: off,
    };
    return h("td", {}, editButton(attributes, { op: "exclude_diagonal", method, diagonal: label, excluded: !excluded }, label));
  };
  return h("div", { class: "diagonals" }, h("span", { class: "quiet" }, "Diagonals"),
    h("div", {}, grid({ "aria-label": "Diagonals" }, h("tbody", {}, h("tr", {}, diagonals.map(chip))))));
}

function exhibit(factors) {
  const heading = (text) => h("th", { scope: "col" }, text);
  const averages = (pinned) =>
    factors.averages.filter(({ name }) => PINNED.test(name) === pinned).map((row) => averageRow(factors, row));
  return grid({ class: "ratios", "aria-label": "Link ratios, averages and selected factors" },
    h("thead", {}, h("tr", {}, ["Origin", ...factors.steps, "Tail"].map(heading))),
    h("tbody", {}, factors.rows.map((row) => ratioRow(factors, row))),
    h("tbody", { class: "averages" }, averages(false)),
    h("tfoot", { class: "averages" }, averages(true), selectedRow(factors),
      factors.previous && previousRow(factors),
      h("tr", {}, h("th", { scope: "row" }, "To ultimate"), factors.to_ultimate.map((text) => h("td", {}, text)))));
}

function ratioRow({ name: method, steps }, { label, excluded, cells }) {
  const ratio = ([text, shade, status, diagonal], step) => {
    const out = status === "excluded";
    const remarks = [STRONG[shade], status === "unused" && "outside the selected average"].filter(Boolean);
    const attributes = {
      class: `shade${shade} ${status}`, "data-diagonal": diagonal, "aria-pressed": out,
      "aria-label": [`Exclude ${steps[step]} of ${label}`, text, ...remarks].join(", "),
    };
    return editButton(attributes, { op: "exclude_link", method, origin: label, step: steps[step], excluded: !out }, text);
  };
  const whole = { "aria-label": `Exclude origin ${label}`, "aria-pressed": excluded, class: classes(excluded && "excluded") };
  const last = cells.findLastIndex(Boolean);
  return h("tr", {},
    h("th", { scope: "row" }, editButton(whole, { op: "exclude_origin", method, origin: label, excluded: !excluded }, label)),
    cells.slice(0, last + 1).map((cell, step) => h("td", {}, cell && ratio(cell, step))));
}

function averageRow({ name: method, steps, takes_averages, takes_factors }, { name, values, chosen }) {
  // A model with no choice of average can still be given the figure.
  const edit = (step, text) =>
    takes_averages ? { op: "select_average", method, name, step } : { op: "type_factor", method, step, text };
  const cell = (text, step) => {
    const attributes = {
      "aria-label": `Select ${name} at ${steps[step]}, ${text}`, "aria-pressed": chosen[step], disabled: !takes_factors,
    };
    return h("td", {}, text && editButton(attributes, edit(steps[step], text), text));
  };
  const everywhere = { "aria-label": `Select ${name} at every step`, title: "Select at every step that is not typed", disabled: !takes_averages };
  return h("tr", {},
    h("th", { scope: "row" }, editButton(everywhere, edit(null), name[0].toUpperCase() + name.slice(1))),
    values.map(cell), h("td"));
}

function selectedRow({ name: method, steps, selected, typed, takes_factors, tail }) {
  const factor = (label, step) =>
    field(`Factor ${label}${typed[step] ? ", typed" : ""}`, selected[step],
      { op: "type_factor", method, step: label }, { class: classes(typed[step] && "typed"), disabled: !takes_factors });
  const typedTail = tail?.given && !tail.choice;
  return h("tr", { class: "selected" }, h("th", { scope: "row" }, "Selected"),
    steps.map((label, step) => h("td", {}, factor(label, step))),
    h("td", {}, field("Tail factor", selected.at(-1), { op: "choose_tail", method },
      { class: classes(typedTail && "typed"), disabled: !tail })));
}

/** Last time's factors. One that was for other ages than its column's says so. */
function previousRow({ steps, previous: { start, steps: then, values } }) {
  const cell = (column, k) => {
    const step = then[k - start];
    return h("td", {}, step !== column && h("small", {}, step), values[k - start]);
  };
  return h("tr", { class: "quiet" }, h("th", { scope: "row" }, "Last time"), [...steps, "Tail"].map(cell));
}

function key() {
  const sample = (style, text) => h("li", {}, h("span", { class: style }, text));
  return h("ul", { class: "key" },
    sample("shade-3", "far below"), sample("shade-1", "low"), sample("shade1", "high"), sample("shade3", "far above"),
    sample("excluded", "excluded"), sample("unused", "not in the average"), sample("typed", "typed"),
    h("li", { class: "quiet" }, "Click to exclude or select. Clear a factor to estimate it."));
}
