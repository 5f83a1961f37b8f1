// Fields, buttons and grids that work by mouse and by keyboard.

import { h } from "./dom.js";
import { clearProblem, revert } from "./problem.js";
import { act, link, state } from "./store.js";

/** Send what has been typed in a field, if it is new. */
export function commit(field) {
  if (!field?.typing || field.sent === field.value) return;
  field.sent = field.value;
  act("edit", { ...field.described.onentry(), text: field.value }, field);
}

function editable(id, label, value, edit) {
  return {
    id,
    value,
    "aria-label": label,
    onentry: () => edit,
    oninput: ({ target }) => Object.assign(target, { typing: true, sent: undefined }),
    onblur: ({ target }) => document.hasFocus() && commit(target),
    onkeydown(event) {
      if (event.key === "Escape") {
        revert(event.target);
        clearProblem();
      } else if (event.key === "Enter" && !event.shiftKey) {
        event.preventDefault();
        commit(event.target);
      }
    },
  };
}

/** A number that is sent on Enter or on leaving it. `edit` is the operation, less its text. */
export function field(id, label, value, edit, more = {}) {
  const onfocus = ({ target }) => target.select();
  const plain = { type: "text", inputmode: "decimal", autocomplete: "off", size: 1, onfocus };
  return h("input", { ...plain, ...editable(id, label, value, edit), ...more });
}

export function reasonBox(id, label, value, edit) {
  return h("textarea", { rows: 1, placeholder: "Why?", ...editable(id, label, value, edit) });
}

/** A button that makes an edit. */
export function editButton(attributes, edit, ...children) {
  const onclick = (event) => act("edit", edit, event.currentTarget);
  return h("button", { type: "button", onclick, ...attributes }, children);
}

/** A method's judgements, each with the box for its reason. */
export function judgementList(method, judgements) {
  const row = ({ subject, decision, why }) => {
    const title = subject || `${method} as a whole`;
    const edit = { op: "explain_method", method, subject };
    return h("li", { id: `judgement-${method}-${subject}` },
      h("div", { class: "decision" }, h("b", {}, title), h("span", { title: decision }, decision)),
      reasonBox(`why-${method}-${subject}`, `Reason for ${title}`, why, edit));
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
  if (down === undefined || event.altKey || event.shiftKey || (across && target.typing)) return;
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
