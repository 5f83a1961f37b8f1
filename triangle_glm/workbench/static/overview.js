// The whole review: the front of its pack, and the segments in order of what needs attention.

import { card } from "./controls.js";
import { h } from "./dom.js";
import { later } from "./later.js";
import { awaited, plural, remark, section } from "./parts.js";
import { noticeList } from "./since.js";
import { link } from "./store.js";

export function overviewView(page) {
  return h("div", { class: "halves", id: "overview" },
    awaited(later("overview", {}), ({ booked, movement, distribution, close }) => [
      section("Booked figures", booked),
      section(`Since the review at ${page.previous}`, movement),
      section("Distribution of the gross total", distribution.length ? distribution
        : [{ text: "The total has one once every segment runs and has an uncertainty, which is chosen under its Methods." }], "plotted"),
      section("The close", close),
    ]),
    h("div", { class: "stack" }, noticeList(page.notices), attention(page)));
}

/** The server lists the concerns by money, so a segment's place is that of its largest. */
function attention({ segments, concerns }) {
  const checks = new Map(segments.filter(({ failed }) => !failed).map(({ name }) => [name, later("checks", { segment: name })]));
  const titles = new Map(segments.map(({ name, title }) => [name, title]));
  const to = (label, segment, view, method = null) => h("a", { href: link({ segment, view, method }) }, label);
  const group = (name) => {
    const own = concerns.filter(({ segment }) => segment === name);
    const failed = checks.get(name)?.value?.failed ?? [];
    return own.length + failed.length > 0 && h("div", { id: `attention-${name}` },
      h("h3", {}, name ? to(titles.get(name), name, "ultimates") : "The whole review"),
      h("ul", { class: "remarks" }, own.map((concern) => remark(concern))),
      failed.length > 0 && h("details", {}, h("summary", {}, plural(failed.length, "failed check")),
        h("ul", { class: "remarks" }, failed.map((check) => remark(check, to("Diagnostics", name, "diagnostics", check.method))))));
  };
  const answers = [...checks.values()];
  const waiting = answers.filter(({ fresh }) => !fresh).length;
  const count = (of) => answers.reduce((sum, { value }) => sum + (value ? of(value) : 0), 0);
  const tally = `${count(({ failed }) => failed.length) || "None"} of ${plural(count(({ made }) => made), "check")} failed, allowing for their number.`;
  return card("What needs attention, by money", { id: "attention" },
    [...new Set([...concerns.map(({ segment }) => segment), ...titles.keys()])].map(group),
    h("p", { class: "quiet", "aria-busy": waiting > 0 }, waiting ? `Checking ${plural(waiting, "segment")}…` : tally));
}
