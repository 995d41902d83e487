// Every node in a row, to filter and to order.

import { byId, element, nodeLink, setChildren, setList, setText } from "./dom.js";
import { isLive, notes, pill, power, standing, tint, voltage } from "./words.js";

const GAUGE_HALF_BAND_PCT = 35; // as nodes.css draws it

export function showTable(site, nodes) {
  const wanted = byId("filter").value.trim().toLowerCase();
  const troubled = new Set(site.problems.map((problem) => problem.node));
  const rank = {
    name: () => 0,
    problems: (node) => troubled.has(node.name),
    voltage: (node) => (isLive(node) && node.telemetry.voltage_pu) || 0,
  }[byId("order").value];
  const shown = nodes
    .filter((node) => [node.name, standing(node), ...notes(node)].join(" ").toLowerCase().includes(wanted))
    .sort((a, b) => rank(b) - rank(a));
  setList(byId("rows"), shown, (node) => `${site.site}/${node.name}`, (node) => row(site, node), update);
  byId("no-rows").hidden = shown.length > 0;
}

function row(site, node) {
  const cell = (className, ...children) => element("td", className, ...children);
  return element("tr", "",
    cell("", nodeLink(site.site, node.name)), cell(""), cell("number"), cell("wide", element("span", "gauge")),
    cell("number"), cell("number wide muted"),
    cell("number wide reactive"), cell("number wide muted reactive"), cell("wide notes muted"));
}

function update(target, node) {
  const [, mode, volts, { firstChild: gauge }, p, pSet, q, qSet, note] = target.children;
  const telemetry = node.telemetry ?? {};
  target.className = isLive(node) ? "" : "stale";
  setChildren(mode, pill(standing(node)));
  setText(volts, voltage(node));
  const position = tint(gauge, node);
  gauge.hidden = position === null;
  gauge.style.setProperty("--at", `${Math.max(0, Math.min(100, 50 + GAUGE_HALF_BAND_PCT * position))}%`);
  setText(p, power(telemetry.p_w, "W") + (node.info?.role === "meter" && telemetry.p_w != null ? " load" : ""));
  setText(pSet, power(telemetry.p_setpoint_w, "W"));
  setText(q, power(telemetry.q_var, "var"));
  setText(qSet, power(telemetry.q_setpoint_var, "var"));
  setText(note, (note.title = notes(node).join(", ")));
}
