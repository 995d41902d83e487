// The event list: what changed, and why.

import { element, setList } from "./dom.js";
import { byName, someLinks, toneOf } from "./words.js";

const TOGETHER_S = 3;

function headline({ kind, name }) {
  if (kind === "mode" && name === "limit") return [name, "warn"]; // older readers know no other kind
  if (kind === "mode") return [`→ ${name}`, toneOf(name)];
  if (kind === "alarm") return [`! ${name}`, "bad"];
  if (kind === "clear") return [`✓ ${name} cleared`, "good"];
  return [name, name.endsWith("back") ? "good" : "bad"];
}

// The same thing on many nodes at once is one line. A node's own events keep their order.
function merged(events) {
  const lines = [];
  const [newestOfKind, newestOfNode] = [new Map(), new Map()];
  for (const event of events.toReversed()) {
    const kind = JSON.stringify([event.kind, event.name, event.reason]);
    let at = newestOfKind.get(kind);
    if (at === undefined || lines[at].age_s - event.age_s > TOGETHER_S || newestOfNode.get(event.node) >= at) {
      at = lines.push({ ...event, nodes: [] }) - 1;
    }
    if (event.node) lines[at].nodes.push(event.node);
    newestOfKind.set(kind, at);
    newestOfNode.set(event.node, at);
  }
  return lines.reverse();
}

function clockTime(ageS) {
  const finer = ageS > 43_200 ? { month: "short", day: "numeric" } : { second: "2-digit" };
  const options = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...finer };
  return new Date(Date.now() - 1000 * ageS).toLocaleString([], options);
}

// Without `site` the lines do not name their nodes.
export function showEvents(list, events, site) {
  // Ids start again with the monitor, so they are no key alone.
  setList(list, merged(events), (line) => [line.id, line.nodes, line.name, line.reason], (line) => {
    const [text, tone] = headline(line);
    const who = site ? someLinks(site, line.nodes.sort(byName)) : [];
    return element("li", "",
      element("time", "", clockTime(line.age_s)),
      element("span", "", ...who, " ", element("b", tone, text), " ", element("span", "why", line.reason)));
  });
}
