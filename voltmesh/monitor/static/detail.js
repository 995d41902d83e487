// One node, in a sheet over the page.

import { showNodeCharts } from "./charts.js";
import { byId, element, nodeLink, place, setChildren, setText } from "./dom.js";
import { showEvents } from "./events.js";
import { MODE_MEANINGS, fixed, isCurtailing, isLive, lastHeard, pill, power, standing, voltage } from "./words.js";

const sheet = byId("detail");
byId("detail-close").onclick = () => sheet.close();
sheet.addEventListener("click", (event) => event.target === sheet && sheet.close());
sheet.onclose = () => {
  if (!sheet.open && place().has("node")) location.hash = new URLSearchParams({ site: place().get("site") ?? "" });
};

export function showDetail(site, detail) {
  const node = site?.nodes.get(place().get("node"));
  if (!node) return sheet.close();
  if (detail?.node !== node.name) detail = { history: { age_s: [] }, events: [] }; // it is on its way
  if (!sheet.open) sheet.showModal();
  setText(byId("detail-name"), node.name);
  setChildren(byId("detail-mode"), pill(standing(node)));
  setChildren(byId("detail-notes"), ...remarks(site, node).map(([tone, what, why]) =>
    element("li", "", element("span", "", element("b", tone, what), " ", element("span", "why", why)))));
  byId("detail-figures").className = isLive(node) ? "" : "stale";
  setChildren(byId("detail-figures"), ...figures(node).map(([name, ...values]) =>
    element("div", "", element("dt", "", name), ...values.filter(Boolean).map((value) => element("dd", "", value)))));
  setChildren(byId("detail-facts"), ...facts(site, node).flatMap(([name, value]) =>
    [element("dt", "", name), element("dd", "", ...[value].flat())]));
  showEvents(byId("detail-events"), detail.events);
  byId("detail-charts").hidden = node.name === "coordinator";
  byId("node-q").hidden = node.info?.role === "dc-converter";
  showNodeCharts(node, detail.history);
}

function remarks(site, node) {
  if (!isLive(node)) return [["bad", `Stale: ${lastHeard(node)}`, node.telemetry ? "these are its last values" : ""]];
  const problems = site.problems.filter((problem) => problem.node === node.name && problem.what !== node.mode);
  const why = ["fallback", "no-device"].includes(node.mode) ? node.reason : ""; // other modes say it all
  const { limited = [] } = node.telemetry;
  return [
    ["", node.info?.role === "meter" && node.mode === "active" ? "It only measures" : MODE_MEANINGS[node.mode], why ?? ""],
    ...problems.map((problem) => ["bad", problem.what, problem.detail]),
    ...(isCurtailing(node) ? [["warn", "Curtailing", "P stands at a limit that this node set"]] : []),
    ...(limited.length ? [["warn", "Limited by the safety gate", limited.join(", ")]] : []),
  ];
}

function figures(node) {
  const now = node.telemetry;
  if (!now) return [];
  if (now.report) {
    const shown = (value) => String(typeof value === "number" ? Number(value.toPrecision(5)) : (value ?? "–"));
    return [["nodes heard", shown(now.nodes)], ...Object.entries(now.report).map(([name, value]) => [name, shown(value)])];
  }
  const set = (value, text) => (value == null ? "" : `set ${text}`);
  const consumed = node.info?.role === "meter" ? " consumed" : "";
  return [
    ["Voltage", `${voltage(node)} pu`, fixed(now.voltage_v, 1, "V"), set(now.voltage_setpoint_v, fixed(now.voltage_setpoint_v, 1, "V"))],
    [`P${consumed}`, power(now.p_w, "W"), set(now.p_setpoint_w, power(now.p_setpoint_w, "W"))],
    now.q_var != null && [`Q${consumed}`, power(now.q_var, "var"), set(now.q_setpoint_var, power(now.q_setpoint_var, "var"))],
    now.frequency_hz != null && ["Frequency", fixed(now.frequency_hz, 2, "Hz")],
    now.soc_pct != null && ["Charge", fixed(now.soc_pct, 0, "%")],
  ].filter(Boolean);
}

function facts(site, { info }) {
  if (!info) return [["Info", "This node has not said who it is."]];
  const device = info.device ?? {};
  const ratings = info.ratings ?? device.ratings ?? {};
  const rated = (value, unit, what) => value != null && `${power(value, unit)}${what}`;
  const neighbour = (name) => (site.nodes.has(name) ? nodeLink(site.site, name) : `${name} (not heard)`);
  return [
    ["Role", info.role],
    ["Law", `${info.law}, every ${info.period_s} s`],
    ["Neighbours", info.neighbours.flatMap((name) => [", ", neighbour(name)]).slice(1)],
    ["Device", [device.manufacturer, device.model, device.version].filter(Boolean).join(" ")],
    ["Serial", device.serial],
    ["Profile", device.profile],
    ["Ratings", [
      rated(ratings.rating_va, "VA", ""), rated(ratings.p_max_w, "W", " out"), rated(ratings.charge_max_w, "W", " in"),
      rated(ratings.q_inject_max_var, "var", " out"), rated(ratings.q_absorb_max_var, "var", " in"), rated(ratings.capacity_wh, "Wh", ""),
    ].filter(Boolean).join(", ")],
    ["Nominal voltage", info.nominal_voltage_v && fixed(info.nominal_voltage_v, 0, "V")],
    ["Band", `${info.voltage_band_pu.join(" to ")} pu`],
    ["Commands", info.commands ? "accepted" : "refused"],
    ["Writes", info.read_only && "none: it is read-only"],
    ["Versions", Object.entries(info.versions).map((pair) => pair.join(" ")).join(", ")],
  ].filter(([, value]) => value?.length);
}
