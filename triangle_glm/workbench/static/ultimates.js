// The methods' ultimates by origin, with the weights and priors behind the selection.

import { chart, compact, labelAxis, legend, line, markers, percent, valueAxis } from "./chart.js";
import { card, editButton, field, grid, judgementList, reasonBox } from "./controls.js";
import { classes, h } from "./dom.js";
import { redraw } from "./store.js";

const SIZE = { width: 540, height: 250 };
const RESULTS = { ibnr: "IBNR", reserve: "Unpaid", loss_ratio: "Loss ratio", effect: "Last change", previous: "Previous" };
let asRatios = true;

export function ultimatesView(page) {
  const { ultimates } = page;
  return h("div", { class: "stack", id: "ultimates" },
    h("section", { class: "card", "aria-label": "Ultimates by origin" },
      h("p", { class: "quiet about" }, page.about),
      h("div", { class: "scroller" }, table(ultimates)),
      h("p", { class: "quiet" }, ultimates.manual ? "This is a manual reserve, whose amount is a key of the file." :
        "Type weights across a row, and the other methods share the rest. Type a selected ultimate to overrule them, or clear it to go back.")),
    h("div", { class: "halves" },
      h("div", { class: "stack" }, plotCard(ultimates), !ultimates.manual && entriesCard(ultimates)),
      ultimates.judgements.length > 0 && priorsCard(ultimates)));
}

const heading = (text, attributes = {}) => h("th", { scope: "col", ...attributes }, text);

function table(view) {
  const { origins, methods } = view;
  const results = Object.keys(RESULTS).filter((key) => key === "effect" || view[key].some(Boolean));
  const weight = ({ name, weights }, row) =>
    field(`Weight of ${name} in ${origins[row]}`, weights[row], { op: "weigh_origin", origin: origins[row], name, held: {} },
      { class: "weight", placeholder: "–", disabled: view.manual });
  const selected = (row) =>
    field(`Ultimate of ${origins[row]}${view.typed[row] ? ", typed" : ""}`, view.ultimate[row],
      { op: "type_ultimate", origin: origins[row] }, { class: classes("amount", view.typed[row] && "typed"), disabled: view.manual, size: Math.max(view.ultimate[row].length - 2, 4) });
  const tableRow = (label, row) => {
    const total = row === origins.length;
    return h("tr", {}, h("th", { scope: "row" }, label),
      methods.map((method) => [
        h("td", { class: classes("edge", !total && !method.weights[row] && "quiet") }, method.ultimates[row]),
        h("td", { class: "entry" }, !total && weight(method, row)),
      ]),
      h("td", { class: classes("edge", !total && "entry") }, total ? view.ultimate[row] : selected(row)),
      results.map((key) => h("td", { class: classes(key === "effect" && "effect") }, view[key][row])));
  };
  return grid({ class: "figures dense", "aria-label": "Ultimates and weights" },
    h("thead", {}, h("tr", {}, heading("Origin"),
      methods.map(({ name, title }) => [heading(name, { class: "edge", title }), heading("weight", { class: "minor" })]),
      heading("Selected", { class: "edge" }), results.map((key) => heading(RESULTS[key])))),
    h("tbody", {}, origins.map(tableRow)),
    h("tfoot", {}, tableRow("Total", origins.length)));
}

function plotCard({ origins, methods, plot, previous_plot }) {
  const hasRatios = plot.ratios.some((value) => value != null);
  const scale = hasRatios && asRatios ? "ratios" : "amounts";
  const series = [
    { name: "Selected", style: "booked", values: plot[scale] },
    ...methods.map(({ name, plot }, k) => ({ name, style: `series${k % 6}`, shape: k, values: plot[scale] })),
    previous_plot && { name: "Previous review", style: "previous", values: previous_plot[scale] },
  ].filter(Boolean);
  const choice = (label, ratios) => {
    const onclick = () => {
      asRatios = ratios;
      redraw();
    };
    return h("button", { type: "button", "aria-pressed": asRatios === ratios, onclick }, label);
  };
  const up = valueAxis(series.flatMap(({ values }) => values), scale === "ratios" ? percent : compact);
  return card("Ultimates by origin", {},
    hasRatios && h("div", { class: "pills corner" }, choice("Loss ratios", true), choice("Amounts", false)),
    chart({ label: "Each method's ultimates and the selected ones", ...SIZE, across: labelAxis(origins, SIZE.width), up },
      (x, y) => series.map(({ name, style, shape, values }) => [
        line(values, x, y, style, name),
        shape != null && markers([...values.entries()], x, y, style, shape),
      ])),
    legend(series));
}

function entriesCard({ entries, methods }) {
  const item = ({ scope, weights, ultimate, overruled, why }, position) => {
    const weight = ({ name }, k) =>
      h("label", {}, name, field(`Weight of ${name} in the selection for ${scope}`,
        weights[k], { op: "weigh_entry", entry: scope, name, held: {} }, { class: "weight", placeholder: "–" }));
    const remove = { class: "link", "aria-label": `Remove the selection for ${scope}` };
    return h("li", { id: `entry-${scope}` },
      h("div", { class: "decision" }, h("b", {}, scope[0].toUpperCase() + scope.slice(1)),
        h("span", {}, [ultimate && ultimate, overruled && "overruled below"].filter(Boolean).join(", ")),
        position > 0 && editButton(remove, { op: "remove_entry", entry: scope }, "Remove")),
      h("div", { class: "weights" }, !ultimate && methods.map(weight)),
      reasonBox(`Reason for the selection for ${scope}`, why, { op: "explain_entry", entry: scope }));
  };
  return card("Selections and reasons", {},
    h("p", { class: "quiet" }, "Later ones overrule earlier ones."), h("ul", { class: "judgements" }, entries.map(item)));
}

function priorsCard({ origins, priors, judgements }) {
  const cell = ({ name: method, values, all, estimated }, label, row) =>
    h("td", { class: "entry" }, field(`Prior of ${method} in ${label}`, row === null ? all : values[row],
      { op: "type_prior", method, origin: row === null ? null : label }, { class: "amount", placeholder: estimated ? "estimated" : "by origin", size: 8 }));
  const tableRow = (label, row) =>
    h("tr", { class: classes(row === null && "lead") }, h("th", { scope: "row" }, label), priors.map((prior) => cell(prior, label, row)));
  return card("Priors and other judgements", {},
    priors.length > 0 && h("div", { class: "scroller" }, grid({ class: "figures", "aria-label": "Priors" },
      h("thead", {}, h("tr", {}, heading("Origin"), priors.map(({ name }) => heading(name)))),
      h("tbody", {}, tableRow("All origins", null), origins.map(tableRow)))),
    judgements.map(([name, own]) => [h("h3", {}, name), judgementList(name, own)]));
}
