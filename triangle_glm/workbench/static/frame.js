// What surrounds every view: the bar, the messages, the list of segments and the headline figures.

import { commit } from "./controls.js";
import { classes, h } from "./dom.js";
import { later } from "./later.js";
import { plural, remark } from "./parts.js";
import { clearProblem } from "./problem.js";
import { act, drop, isSent, link, notify, request, settled, state, submit } from "./store.js";

const button = (label, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, label);
const banner = (id, style, ...children) => h("div", { id, class: `banner ${style}` }, children);

/** Save, unless that would leave out something that has been typed. */
export async function save() {
  commit(document.activeElement);
  await settled();
  const [left] = Object.values(state.drafts);
  if (!left) return act("save");
  notify({ text: `Nothing was saved, since “${left.label}” is not entered. Enter it or discard it first.` });
}

async function download(suffix) {
  await settled();
  const name = `${state.page.file.replace(/\.[^.]*$/, "")}.${suffix}`;
  const { unsaved } = state.page;
  notify({ text: `Making ${name}. You can carry on meanwhile.` });
  let href;
  try {
    const response = await request(`pack/${suffix}`);
    if (!response.ok) throw new Error((await response.json()).error);
    href = URL.createObjectURL(await response.blob());
  } catch (error) {
    const cause = error instanceof TypeError ? "The workbench does not answer." : error.message;
    return notify({ text: `${name} was not made. ${cause}` });
  }
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  notify({ text: `${name} is among your downloads.${unsaved ? " It includes your unsaved changes." : ""}` });
}

/** Say why the file does not hold all that the page shows, if it does not. */
function notSaved({ file, unsaved, conflict }) {
  const drafts = Object.keys(state.drafts).length;
  if (state.offline) return "The workbench does not answer";
  if (state.pending) return "Working…";
  if (drafts) return `${plural(drafts, "change")} not entered yet`;
  if (conflict) return `${file} differs on disk`;
  return unsaved && `${file} has unsaved changes`;
}

export function bar(page) {
  const { title, file, undo, redo } = page;
  const unsaved = notSaved(page);
  // Unlike a disabled button, one that is only marked so keeps the keyboard's focus.
  const history = (label, action, step, keys) =>
    button(label, () => step && act(action), { "aria-disabled": !step, title: step ? `${step} (${keys})` : null });
  return h("header", {},
    h("h1", {}, title),
    h("span", { id: "saved", class: classes("file", unsaved && "unsaved"), role: "status" },
      unsaved ? `● ${unsaved}` : `✓ ${file} is saved`),
    history("Undo", "undo", undo, "Ctrl+Z"),
    history("Redo", "redo", redo, "Ctrl+Shift+Z"),
    button("Save", save, { class: classes(unsaved && "primary"), title: "Ctrl+S" }),
    h("span", { class: "gap" }),
    button("Excel pack", () => download("xlsx")),
    button("HTML pack", () => download("html")));
}

export function messages({ conflict, offered, unkept, file }) {
  const { notice, offline } = state;
  return h("div", { class: "messages", role: "alert" },
    offline && banner("offline", "is-bad", h("p", {},
      "The workbench does not answer. Start it again, and it offers every change that it had accepted.")),
    unkept && banner("unkept", "is-bad", h("p", {}, `No copy of your changes can be written beside ${file}, so a crash would lose them.`)),
    offered && banner("offered", "is-caution",
      h("p", {}, h("b", {}, `${offered} holds changes that were never saved.`)),
      button("Restore them", (event) => event.detail < 2 && act("restore")),
      button("Delete the copy", (event) => event.detail < 2 && act("discard"))),
    conflict && banner("conflict", "is-caution",
      h("p", {}, h("b", {}, conflict), " Whichever you choose, the other version is kept as a copy beside it."),
      button("Save mine", () => act("keep_mine")),
      button("Load the one on disk", async () => (await act("take_disk")) && notify({ text: `${state.page.last}.` }))),
    Object.entries(state.drafts).map(draftBanner),
    notice && banner("notice", "", h("p", {}, notice.text), button("Dismiss", () => notify(null))));
}

/** Show what was typed or clicked and is not in the review, unless it is being typed or sent. */
function draftBanner([key, draft]) {
  const { label, link: href, edit, error, confirm } = draft;
  const shown = key === document.activeElement.id || document.getElementById(key)?.localName === "form";
  const inHand = href === link({}) && (!edit || shown);
  if (isSent(draft) || (inHand && !confirm && !state.offline)) return null;
  const discard = () => {
    drop(key);
    clearProblem();
    notify(null);
  };
  // A form has a text for each field.
  const text = edit?.text instanceof Object ? Object.values(edit.text).join(", ") : edit?.text;
  const place = [edit?.segment, edit?.method, label].filter(Boolean).join(" · ");
  return banner(`draft-${key}`, "draft is-caution",
    h("p", {}, h("b", {}, "Not entered: "), h("a", { href }, place), text && ` “${text}”`, ". ", error),
    edit && (confirm || !error) && button(confirm ? "Enter it anyway" : "Enter it", () => submit({ ...edit, sure: confirm })),
    button("Discard", discard));
}

export function segmentList({ segments, segment }) {
  const item = ({ name, title, reserve, failed, warnings }) =>
    h("a", { href: link({ segment: name }), "aria-current": name === segment, title },
      h("span", {}, title),
      h("small", {}, failed ? h("b", { class: "bad" }, "✗ Failed") : `${reserve} unpaid`,
        warnings > 0 && h("b", { class: "caution", title: plural(warnings, "warning") }, ` ⚠ ${warnings}`)));
  return h("nav", { class: "segments", "aria-label": "Segments" },
    h("a", { href: link({ segment: null, method: null }), "aria-current": !segment }, h("span", {}, "Overview"),
      h("small", {}, plural(segments.length, "segment"))),
    segments.map(item));
}

export function headline({ headline, last, previous, segment, about }) {
  const figure = ({ key, label, value, effect, previous: then }) =>
    h("div", { class: "figure", id: `figure-${key}` },
      h("span", { class: "quiet" }, label),
      h("span", { class: "effect", title: "The effect of the last change" }, effect),
      h("div", {}, h("b", {}, value || "n/a")),
      previous && h("small", { title: previous }, `previous ${then || "n/a"}`));
  return h("section", { class: "headline", "aria-label": "Figures" },
    h("div", { class: "row", "aria-live": "polite" }, headline.map(figure)),
    about && spread(segment),
    h("p", { class: "story", id: "last" }, h("span", { class: "quiet" }, "Last change"), last ?? "None yet"));
}

function spread(segment) {
  const { value, error, fresh } = later("distribution", { segment });
  return h("div", { class: classes("figure", !fresh && "outdated"), id: "figure-spread", "aria-busy": !fresh, title: error },
    h("span", { class: "quiet" }, fresh ? "Unpaid at 75%" : "Simulating…"),
    h("div", {}, h("b", {}, value?.spread || (fresh ? "n/a" : "…"))),
    value?.caveats.length > 0 && h("a", { class: "caution", href: link({ view: "distribution" }) }, "⚠ in doubt"));
}

/** A segment's warnings. The line is always there, so that a new one moves nothing under the mouse. */
export function warnings({ caveats }) {
  if (!caveats.length) return h("div", { class: "warnings quiet" }, "✓ No warnings");
  return h("details", { class: "warnings" },
    h("summary", {}, h("b", { class: "caution" }, `⚠ ${plural(caveats.length, "warning")}. `), caveats[0].text),
    h("ul", { class: "remarks card" }, caveats.map((caveat) => remark(caveat))));
}
