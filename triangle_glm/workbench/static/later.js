// Slow figures: asked for one at a time once the clicking pauses, while the old ones stay in view.

import { redraw, request, state } from "./store.js";

const PAUSE_MS = 350;
const answers = new Map();
let wanted = [];
let timer = null;
let busy = false;

/** Return {value, error, fresh} as last known, and see that it is brought up to date. */
export function later(kind, parameters) {
  const key = JSON.stringify([kind, parameters]);
  const known = answers.get(key);
  const fresh = known?.revision === state.page.revision;
  if (!fresh) wanted.push({ key, kind, parameters });
  return { ...known, fresh };
}

/** Draw the page, and then fetch what that drawing found to be out of date. */
export function following(draw) {
  wanted = [];
  draw();
  clearTimeout(timer);
  if (wanted.length) timer = setTimeout(fetchNext, answers.has(wanted[0].key) ? PAUSE_MS : 0);
}

async function fetchNext() {
  if (busy || state.pending || state.offline) return;
  const [{ key, kind, parameters }] = wanted;
  const { revision } = state.page;
  busy = true;
  try {
    const answer = await (await request(`later/${kind}`, { ...parameters, revision })).json();
    if (answer.stale) answers.set(key, { ...answers.get(key), revision: null });
    else answers.set(key, answer.error ? { revision, error: answer.error } : { revision, value: answer });
  } catch {
    state.offline = true;
  }
  busy = false;
  redraw();
}
