// The server's latest response, the entries that it has not yet accepted, and the requests between.

import { clearProblem, showProblem } from "./problem.js";

const token = new URLSearchParams(location.search).get("token") ?? "";
const POLL_MS = 2000;

export const state = {
  page: null, // The server's answer for `place`.
  place: {}, // The segment, view and method that `page` shows.
  drafts: {}, // By key, what is typed or clicked but not accepted: {label, link, edit?, error?, confirm?}.
  notice: null, // {text}
  offline: false,
  pending: 0,
};

let listener = () => {};
let queue = Promise.resolve();
// The requests on their way.
const waiting = new Set();

export const onChange = (callback) => (listener = callback);
export const redraw = () => listener();

export function notify(notice) {
  state.notice = notice;
  redraw();
}

export function request(path, parameters = {}, body = undefined) {
  return fetch(`api/${path}?${new URLSearchParams(parameters)}`, {
    method: body ? "POST" : "GET",
    headers: { "X-Workbench-Token": token, "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
}

/** Run requests one after another, so that each starts from the answer to the last. */
function inTurn(work) {
  queue = queue.then(work).catch((error) => {
    console.error(error);
    state.offline = true;
    redraw();
    return false;
  });
  return queue;
}

/** Resolve once every change that has been asked for is made. */
export const settled = () => queue;

export function link(changes) {
  const place = Object.entries({ ...state.place, ...changes }).filter(([, value]) => value);
  return `#${new URLSearchParams(place)}`;
}

// ---- Drafts, which the tab stores, so that they outlive Back, a reload and the server.

const storeDrafts = () => sessionStorage.setItem(state.page.path, JSON.stringify(state.drafts));

/** Name the thing that an edit is of, whatever it would set it to. */
export const keyOf = ({ id, revision, sure, text, held, ...thing }) => JSON.stringify(Object.entries(thing).sort());

export function keep(key, draft) {
  state.drafts[key] = { link: link({}), ...draft };
  storeDrafts();
}

export function drop(key) {
  delete state.drafts[key];
  storeDrafts();
}

export const isSent = (draft) => waiting.has(draft?.edit);

// ---- Reading

async function ask(path, place, body) {
  const response = await request(path, place, body);
  const answer = await response.json();
  if (response.status === 403) throw new Error(answer.error);
  return answer;
}

function take(page, place) {
  if (!state.page) state.drafts = JSON.parse(sessionStorage.getItem(page.path) ?? "{}");
  else if ((page.began ?? page.revision) !== state.page.revision) {
    state.notice = { text: `The review was changed on disk or in another tab. Its latest change: ${page.undo ?? page.last ?? "none"}.` };
  }
  if (page.notice) state.notice = { text: page.notice };
  Object.assign(state, { page, place, offline: false });
}

async function show(place) {
  const page = await ask("page", place);
  if (page.error) state.notice = { text: page.error };
  else take(page, place);
  redraw();
}

export function navigate() {
  const place = { view: "factors", ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) };
  clearProblem();
  return inTurn(() => show(place));
}

async function look() {
  const status = await ask("status");
  const differs = (key) => status[key] !== state.page?.[key];
  if (state.offline || Object.keys(status).some(differs)) await show(state.place);
}

/** Notice changes on disk and in other tabs. */
export function watch() {
  const poll = () => inTurn(() => document.hidden || look());
  const again = () => setTimeout(() => poll().then(again), POLL_MS);
  document.addEventListener("visibilitychange", poll);
  again();
}

// ---- Changing

/** Send a request in its turn, and resolve to what `answered` makes of the answer. */
function post(action, body, answered) {
  waiting.add(body);
  state.pending = waiting.size;
  state.notice = null;
  clearProblem();
  redraw();
  return inTurn(async () => {
    try {
      const answer = await ask(action, state.place, body);
      if (answer.error) await look();
      else {
        take(answer, state.place);
        // What this tab has begun is not out of date for a change of its own.
        for (const begun of [...waiting, ...Object.values(state.drafts).map(({ edit }) => edit)]) {
          if (begun?.revision === answer.began) begun.revision = answer.revision;
        }
      }
      answered(answer);
      return !answer.error;
    } finally {
      waiting.delete(body);
      state.pending = waiting.size;
      storeDrafts();
      redraw();
    }
  });
}

/** Undo, save or the like, and resolve to whether it was done. */
export function act(action) {
  const { revision, offered } = state.page;
  return post(action, { revision, offered }, ({ error }) => error && notify({ text: error }));
}

/**
 * Ask for an edit, and resolve to whether it was made. A refusal is shown at `control`.
 * The edit names its segment and all else by label. It stays a draft until it is answered, and a
 * typed one until it is accepted. Its id makes it safe to send again.
 */
export function submit(asked, control = null) {
  const edit = { id: crypto.randomUUID(), revision: state.page.revision, ...asked };
  const key = keyOf(edit);
  const label = control?.ariaLabel ?? control?.textContent ?? "A change";
  keep(key, { label, ...state.drafts[key], edit, error: null, confirm: false });
  return post("edit", edit, ({ error, confirm }) => {
    const draft = state.drafts[key];
    // More has been typed meanwhile.
    if (draft?.edit !== edit) return;
    if (error && (draft.typed || confirm)) Object.assign(draft, { error, confirm });
    else drop(key);
    if (!error) Object.keys(edit.held ?? {}).forEach((name) => drop(keyOf({ ...edit, name })));
    else if (confirm) return;
    else if (control?.isConnected) showProblem(control, error);
    else if (!draft.typed) state.notice = { text: `Nothing was changed. ${error}` };
  });
}
