// Fields, buttons and grids that work by mouse and by keyboard.

import { h } from "./dom.js";
import { clearProblem } from "./problem.js";
import { drop, isSent, keep, keyOf, link, redraw, state, submit } from "./store.js";

// The weights typed one after another in one row, which a further one there leaves as they are.
let run = { row: null, typed: {} };

function heldBeside({ name, text, ...edit }) {
  const row = keyOf(edit);
  if (row !== run.row || name in run.typed) run = { row, typed: {} };
  const held = { ...run.typed };
  run.typed[name] = text;
  return held;
}

/** Send what has been typed in a field, unless it has been sent. */
export function commit(field) {
  const draft = state.drafts[field.id];
  if (!draft || draft.error || isSent(draft)) return;
  const { edit } = draft;
  submit(edit.held && !edit.id ? { ...edit, held: heldBeside(edit) } : edit, field);
}

/** A field's id is the key of its draft, so its text can only ever go to the thing it was typed for. */
function editable(label, value, operation) {
  const edit = { segment: state.page.segment, ...operation };
  const id = keyOf(edit);
  const draft = state.drafts[id];
  return {
    id,
    value: draft?.edit.text ?? value,
    "aria-label": label,
    "aria-invalid": Boolean(draft?.error),
    "data-draft": Boolean(draft),
    oninput({ target }) {
      const { revision } = state.drafts[id]?.edit ?? state.page;
      keep(id, { label, typed: true, edit: { ...edit, revision, text: target.value } });
      clearProblem();
      redraw();
    },
    // Leaving a field sends it. Back, another window or a redrawing takes it away half typed.
    onblur: ({ target }) => queueMicrotask(() => target.isConnected && document.hasFocus() && commit(target)),
    onkeydown(event) {
      if (event.key === "Escape") {
        drop(id);
        redraw();
      } else if (event.key === "Enter" && !event.shiftKey) {
        event.preventDefault();
        if (draft) draft.error = null;
        commit(event.target);
      }
    },
  };
}

/** A number that is sent on Enter or on leaving it. `edit` is the operation, less its text. */
export function field(label, value, edit, more = {}) {
  const onfocus = ({ target }) => target.select();
  const plain = { type: "text", inputmode: "decimal", autocomplete: "off", size: 1, onfocus };
  return h("input", { ...plain, ...editable(label, value, edit), ...more });
}

export function reasonBox(label, value, edit) {
  return h("textarea", { rows: 1, placeholder: "Why?", ...editable(label, value, edit) });
}

/** A button that makes an edit. The second click of a double click may be on another, so is ignored. */
export function editButton(attributes, edit, ...children) {
  const { segment } = state.page;
  const onclick = (event) => event.detail < 2 && submit({ segment, ...edit }, event.currentTarget);
  const busy = state.pending > 0 && isSent(state.drafts[keyOf({ segment, ...edit })]);
  return h("button", { type: "button", onclick, "aria-busy": busy || null, ...attributes }, children);
}

/** A method's judgements, each with the box for its reason. */
export function judgementList(method, judgements) {
  const row = ({ subject, decision, why }) => {
    const title = subject || `${method} as a whole`;
    const edit = { op: "explain_method", method, subject };
    return h("li", { id: `judgement-${method}-${subject}` },
      h("div", { class: "decision" }, h("b", {}, title), h("span", {}, decision)),
      reasonBox(`Reason for ${title}`, why, edit));
  };
  return h("ul", { class: "judgements" }, judgements.map(row));
}

export function methodLinks() {
  const { methods, method } = state.page;
  return h("nav", { class: "pills", "aria-label": "Methods" },
    methods.map((name) => h("a", { href: link({ method: name }), "aria-current": name === method }, name)));
}

export function card(title, attributes, ...children) {
  return h("section", { ...attributes, class: `card ${attributes.class ?? ""}` }, h("h2", {}, title), children);
}

// ---- Grids: one stop for Tab, and arrow keys within.

const CONTROLS = "button:enabled, input:enabled";
const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

/** A table whose controls are reached with the arrow keys. */
export function grid(attributes, ...children) {
  const onclick = (event) => makeStop(event.currentTarget, event.target);
  return h("table", { ...attributes, "data-grid": true, onkeydown: move, onclick }, children);
}

function makeStop(table, control) {
  if (!control.matches(CONTROLS)) return;
  table.stop?.setAttribute("tabindex", -1);
  table.stop = control;
  control.setAttribute("tabindex", 0);
}

/** Leave each grid with one control that Tab stops at. */
export function tendGrids() {
  for (const table of document.querySelectorAll("[data-grid]")) {
    for (const control of table.querySelectorAll(":is(button, input):not([tabindex])")) control.tabIndex = -1;
    const first = table.querySelector(CONTROLS);
    if (first && !(table.stop?.isConnected && !table.stop.disabled)) makeStop(table, first);
  }
}

function move(event) {
  const { target, currentTarget: table } = event;
  const [down, across] = MOVES[event.key] ?? [];
  if (down === undefined || event.altKey || event.shiftKey || (across && target.id in state.drafts)) return;
  event.preventDefault();
  const cell = target.closest("td, th");
  let [row, column] = [cell.parentElement.rowIndex + down, cell.cellIndex + across];
  for (; table.rows[row] && (down || table.rows[row].cells[column]); row += down, column += across) {
    const next = table.rows[row].cells[column]?.querySelector(CONTROLS);
    if (next) {
      makeStop(table, next);
      return next.focus();
    }
  }
}
