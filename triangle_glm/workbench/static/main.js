// Putting the page together, and the keys that work everywhere.

import { tendGrids } from "./controls.js";
import { diagnosticsView } from "./diagnostics.js";
import { distributionView } from "./distribution.js";
import { h, patch } from "./dom.js";
import { factorsView } from "./factors.js";
import { bar, headline, messages, save, segmentList, warnings } from "./frame.js";
import { following } from "./later.js";
import { methodsView } from "./methods.js";
import { overviewView } from "./overview.js";
import { remark } from "./parts.js";
import { clearProblem } from "./problem.js";
import { sinceView } from "./since.js";
import { act, link, navigate, onChange, state, watch } from "./store.js";
import { ultimatesView } from "./ultimates.js";

const VIEWS = new Map([
  ["factors", ["Factors", factorsView]],
  ["ultimates", ["Ultimates", ultimatesView]],
  ["methods", ["Methods", methodsView]],
  ["diagnostics", ["Diagnostics", diagnosticsView]],
  ["distribution", ["Distribution", distributionView]],
  ["since", ["Since last time", sinceView]],
]);

function tabs(page) {
  const tab = ([view, [label]]) => h("a", { href: link({ view }), "aria-current": view === state.place.view }, label);
  return h("div", { class: "tabs" }, h("nav", { "aria-label": "Views" }, [...VIEWS].map(tab)), warnings(page));
}

function content(page) {
  if (!page.segment) return overviewView(page);
  if (page.about) return VIEWS.get(state.place.view)?.[1](page);
  return h("div", { class: "card" },
    h("ul", { class: "remarks" }, page.caveats.map((caveat) => remark(caveat))),
    h("p", {}, `Correct this in ${page.file} or its data. The page follows as soon as you save it.`));
}

function draw() {
  const { page } = state;
  const app = document.getElementById("app");
  if (!page) return patch(app, [messages({})]);
  document.title = `${page.unsaved ? "● " : ""}${page.file} · Workbench`;
  const skip = () => document.querySelector(".view").focus();
  // The view is drawn first, so that its slow figures are asked for first.
  const view = h("div", { class: "view", id: `view-${page.segment}-${state.place.view}`, tabindex: -1 }, content(page));
  const { id: focused, selectionStart, selectionEnd } = document.activeElement;
  patch(app, [
    h("button", { type: "button", class: "skip", onclick: skip }, "Skip to the view"),
    bar(page),
    segmentList(page),
    h("main", { class: state.pending ? "working" : null }, headline(page), page.about && tabs(page), view),
    messages(page),
  ]);
  // A field that has moved, as when a selection above it goes, is a new element.
  const moved = document.getElementById(focused);
  if (moved && document.activeElement === document.body) {
    moved.focus();
    moved.setSelectionRange?.(selectionStart, selectionEnd);
  }
  app.dataset.pending = state.pending;
  tendGrids();
}

function shortcut(event) {
  if (event.key === "Escape") clearProblem();
  if (!(event.ctrlKey || event.metaKey) || event.altKey) return;
  const key = event.key.toLowerCase();
  // While something is being typed, undo belongs to the field.
  const history = (key === "z" || key === "y") && !(event.target.id in state.drafts);
  if (key !== "s" && !history) return;
  event.preventDefault();
  if (key === "s") save();
  else act(key === "y" || event.shiftKey ? "redo" : "undo");
}

onChange(() => following(draw));
addEventListener("hashchange", navigate);
addEventListener("keydown", shortcut);
navigate();
watch();
