// A segment's methods: forms to change, copy, add and remove them, and the chosen one's results.

import { card, editButton, methodLinks } from "./controls.js";
import { h } from "./dom.js";
import { later } from "./later.js";
import { awaited, part, section } from "./parts.js";
import { drop, isSent, keep, keyOf, link, redraw, state, submit } from "./store.js";

// The kinds of option that may name another method.
const NESTING = ["pattern", "factors", "tail", "by_origin"];
const NAME = { key: "name", label: "Name" };
const KEEP = { key: "keep", label: "Keep its", default: "cv", choices: ["cv", "se"], help: "What stays as the errors move to the selected reserve." };
// The search that is on show: {segment, method, revision}.
let search = {};

export function methodsView(page) {
  const { segment, method, forms } = page;
  const fit = later("fit", { segment, method });
  const hasOthers = forms.model !== "manual";
  return h("div", { class: "stack", id: "methods" },
    h("div", { class: "toolbar" }, methodLinks()),
    h("div", { class: "halves forms" },
      h("div", { class: "stack" }, hasOthers && [addCard(page), uncertaintyCard(page)], optionsCard(page, hasOthers)),
      h("div", { class: "stack" }, searchCard(page), awaited(fit, ({ reserve, trends, residuals, summary }) => [
        section(`The reserve of ${method}`, reserve), section("Trends: yearly rates, and levels as multiples of the first", trends), section("Residuals", residuals), section("Summary", summary),
      ]))));
}

/** Return the text that has been typed in the form for an edit, by key. */
const typedFor = (edit) => state.drafts[keyOf(edit)]?.edit.text ?? {};

function type(label, edit, text) {
  const { revision } = state.drafts[keyOf(edit)]?.edit ?? state.page;
  keep(keyOf(edit), { label, typed: true, edit: { ...edit, revision, text } });
  redraw();
}

/** A form, which sends only what was typed in it. A field with `choices` takes no other value. */
function form(label, edit, fields, values, ...more) {
  const id = keyOf(edit);
  const [draft, typed] = [state.drafts[id], typedFor(edit)];
  const control = ({ key, label: name, help, kind, choices = [], default: blank = "" }) => {
    const value = typed[key] ?? values[key] ?? "";
    // Another model has other options.
    const oninput = ({ target }) => type(label, edit, { ...(key === "model" ? { name: typed.name ?? "" } : typed), [key]: target.value });
    const shared = { name: key, value, oninput, "aria-label": name };
    const option = (choice) => h("option", { value: choice }, choice || (blank && `(${blank})`));
    return h("label", { title: help && `${key}: ${help}`, class: kind === "formula" && "whole" }, h("span", {}, name),
      choices.length > 0 ? h("select", shared, [...new Set(["", ...choices, value])].map(option))
        : h("input", { ...shared, type: "text", placeholder: blank, autocomplete: "off", list: NESTING.includes(kind) && "method-names" }));
  };
  const discard = () => {
    drop(id);
    redraw();
  };
  const onsubmit = (event) => {
    event.preventDefault();
    if (draft && !isSent(draft)) submit(draft.edit);
  };
  return h("form", { id, "aria-label": label, onsubmit }, fields.map(control),
    h("div", { class: "toolbar whole" }, h("button", { disabled: !draft }, label),
      draft && h("button", { type: "button", onclick: discard }, "Discard"), more),
    draft?.error && h("p", { class: "bad whole", role: "alert" }, `Nothing was changed. ${draft.error}`));
}

function fieldsOf({ fields, measures }, model) {
  const own = fields[model] ?? [];
  const on = { key: "on", label: "Measure", default: "paid", choices: measures };
  return typeof own === "string" ? [] : [on, ...own];
}

function optionsCard({ segment, method, methods, forms, revision }, hasOthers) {
  const onclick = () => {
    search = { segment, method, revision };
    redraw();
  };
  const fields = fieldsOf(forms, forms.model);
  const searchable = fields.some(({ key }) => key === "selection_error");
  return card(`${method}: ${forms.model}`, {},
    hasOthers && editButton({ class: "link corner", "aria-label": `Remove ${method}` }, { op: "remove_method", name: method }, "Remove"),
    form("Apply", { op: "set_options", segment, method }, fields, forms.values,
      searchable && h("button", { type: "button", onclick }, "Search for a formula")),
    hasOthers && form("Copy", { op: "add_method", segment, source: method }, [{ ...NAME, label: "Name of a copy" }], {}),
    h("datalist", { id: "method-names" }, methods.map((value) => h("option", { value }))));
}

/** A search is of the review as it stood, so any change closes it. */
function searchCard({ segment, method, revision }) {
  if (search.segment !== segment || search.method !== method || search.revision !== revision) return null;
  return awaited(later("search", { segment, method }), ({ rivals, fields }) =>
    card("The best formulas", { id: "search" }, rivals.map(part),
      h("p", { class: "quiet" }, "These reserves are of whole origins, up to the last age."),
      editButton({}, { op: "set_options", method, text: fields }, "Use the first")));
}

/** A card that opens at a click, and stays open while its form holds anything. */
function folded(title, edit, ...children) {
  return h("details", { class: "card", open: keyOf(edit) in state.drafts }, h("summary", {}, title), children);
}

function addCard({ segment, forms }) {
  const edit = { op: "add_method", segment, source: null };
  const { model } = typedFor(edit);
  const choices = [...Object.keys(forms.usual), ...Object.keys(forms.fields)];
  const fields = [NAME, { key: "model", label: "Model", choices }, ...(model ? fieldsOf(forms, model) : [])];
  const about = typeof forms.fields[model] === "string" ? forms.fields[model] : forms.usual[model];
  return folded("Add a method", edit, form("Add", edit, fields, {}, h("span", { class: "quiet" }, about)),
    h("p", { class: "quiet" }, "It counts once it has a weight under ", h("a", { href: link({ view: "ultimates" }) }, "Ultimates"), "."));
}

function uncertaintyCard({ segment, methods, forms: { uncertainty } }) {
  const own = uncertainty.model && { method: `its own ${uncertainty.model}` };
  const fields = [{ key: "method", label: "Errors of", default: "none", choices: methods }, KEEP, { key: "why", label: "Why" }];
  const [edit, values] = [{ op: "choose_uncertainty", segment }, { ...uncertainty, ...own }];
  return folded(`Uncertainty: ${values.method ?? "none"}`, edit, form("Choose", edit, fields, values),
    h("p", { class: "quiet" }, "For another model's errors, add it as a method. It needs no weight."));
}
