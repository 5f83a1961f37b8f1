// The server's latest response, and the requests that change it.

import { clearProblem, showProblem, strandedProblem } from "./problem.js";

const token = new URLSearchParams(location.search).get("token") ?? "";
const POLL_MS = 2000;

export const state = {
  page: null, // The server's answer for `place`.
  place: {}, // The segment, view and method that `page` shows.
  notice: null, // {text, retry?}
  offline: false,
  pending: 0,
};

let listener = () => {};
let queue = Promise.resolve();
// Counts changes made elsewhere. A click from before one may mean something else after it.
let foreign = 0;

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

async function read(path, place) {
  const response = await request(path, place);
  const answer = await response.json();
  if (response.status === 403) throw new Error(answer.error);
  if (!response.ok) notify({ text: answer.error });
  return response.ok ? answer : null;
}

function changedElsewhere(retry) {
  foreign += 1;
  const text = "The review was changed on disk or in another tab, and this page now shows that.";
  state.notice = { text: retry ? `${text} Your last action was not carried out.` : text, retry };
}

async function show(place) {
  const page = await read("page", place);
  if (!page) return;
  if (state.page && page.revision !== state.page.revision) changedElsewhere();
  Object.assign(state, { page, place, offline: false });
  redraw();
  const text = strandedProblem();
  if (text) notify({ text });
}

export function navigate() {
  const place = { view: "factors", ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) };
  clearProblem();
  return inTurn(() => show(place));
}

/** Ask for a change, and resolve to whether it was made. A refusal is shown at `field`. */
export function act(action, edit = undefined, field = null) {
  const seen = foreign;
  const { segment } = state.place;
  state.pending += 1;
  clearProblem();
  return inTurn(async () => {
    try {
      const revision = seen === foreign ? state.page.revision : null;
      const place = edit ? { ...state.place, segment } : state.place;
      const response = await request(action, place, { revision, edit });
      const answer = await response.json();
      if (answer.error) {
        if (field?.isConnected) showProblem(field, answer.error);
        else state.notice = { text: `Nothing was changed. ${answer.error}` };
        return false;
      }
      Object.assign(state, { page: answer, place, offline: false });
      state.notice = answer.copy ? { text: `The other version is kept as ${answer.copy}.` } : null;
      if (answer.stale) changedElsewhere(() => act(action, edit, field));
      // A refused entry stays in its field; an accepted one gives way to the server's figure.
      if (response.ok && field && field.sent === field.value) field.typing = false;
      return response.ok;
    } finally {
      state.pending -= 1;
      redraw();
    }
  });
}

/** Notice changes on disk and in other tabs. */
export function watch() {
  const look = () =>
    inTurn(async () => {
      if (document.hidden) return;
      const status = await read("status");
      const differs = (key) => status[key] !== state.page?.[key];
      if (status && (state.offline || Object.keys(status).some(differs))) await show(state.place);
    });
  const again = () => setTimeout(() => look().then(again), POLL_MS);
  document.addEventListener("visibilitychange", look);
  again();
}
