// After a roll: its notices, and a segment's change since the previous review.

import { card } from "./controls.js";
import { classes, h } from "./dom.js";
import { later } from "./later.js";
import { awaited, section } from "./parts.js";
import { link, submit } from "./store.js";

// A key in a segment, as the file writes it: the segment, any method, and the next name.
const NAME = String.raw`([\w-]+|"(?:\\.|[^"\\])*")`;
const KEY = new RegExp(String.raw`(?<=^|\s)segments\.${NAME}(?:\.methods\.${NAME})?(?:\.(\w+))?[^\s,:]*`, "g");
const VIEWS = [
  [/^(factors|rolled|tail|exclude|last|average|drop)/, "factors"],
  [/^(select|prior$|earned|data)/, "ultimates"],
  [/^/, "methods"],
];

function places(text) {
  const bare = (name) => (name?.startsWith('"') ? JSON.parse(name) : name);
  return [...text.matchAll(KEY)].map(({ 0: key, 1: segment, 2: method, 3: option = "", index }) =>
    ({ key, index, segment: bare(segment), method: bare(method), view: VIEWS.find(([names]) => names.test(option))[1] }));
}

/** Return a notice's words, with each key in a segment as a link to where it is decided. */
function linked(text) {
  let end = 0;
  const pieces = places(text).map(({ key, index, ...place }) => {
    const before = text.slice(end, index);
    end = index + key.length;
    return [before, h("a", { href: link(place) }, key.replace(/^segments\.|(?<=\.)methods\./g, ""))];
  });
  return [pieces, text.slice(end)];
}

export function noticeList(notices) {
  const item = ({ text, done }) => {
    const onchange = ({ target }) => submit({ op: "tick_notice", notice: text, done: !done }, target);
    return h("li", { class: classes(done && "quiet") },
      h("input", { type: "checkbox", checked: done, "aria-label": `Done: ${text}`, onchange }), h("span", {}, linked(text)));
  };
  const left = notices.filter(({ done }) => !done).length;
  return notices.length > 0 && card(`The roll's notices: ${left || "none"} of ${notices.length} left`, { id: "notices" },
    h("ul", { class: "notices" }, notices.map(item)),
    notices.some(({ text }) => !places(text).length) && h("p", { class: "quiet" }, "A key with no link is changed in the file."));
}

export function sinceView({ segment, previous, notices }) {
  const own = notices.filter(({ text }) => places(text).some((place) => place.segment === segment));
  return h("div", { class: "stack", id: "since" },
    noticeList(own),
    previous ? awaited(later("since", { segment }), ({ change, selection }) => [
      section(`Ultimates since the review at ${previous}, and actual against expected`, change),
      section("Each origin's selection", selection, "words"),
    ]) : h("p", { class: "card" }, "To compare with the last review, open this one with --previous and that review's record."));
}
