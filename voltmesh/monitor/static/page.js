// Asks the monitor for the whole view every second, and draws it.

import { showSiteCharts } from "./charts.js";
import { showControls } from "./controls.js";
import { showDetail } from "./detail.js";
import { byId, element, place, setChildren, setList, setText } from "./dom.js";
import { showEvents } from "./events.js";
import { showFeeder } from "./feeder.js";
import { showGlance } from "./glance.js";
import { showLimits } from "./limits.js";
import { showMesh } from "./mesh.js";
import { showTable } from "./table.js";
import { byName, count } from "./words.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;

let answer = null; // the monitor's newest
let answeredMs = 0;
let answering = true;
let newestRequest = 0;
let timer;

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const request = ++newestRequest;
  const fresh = await fetch(`api/view?${place()}`, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (request !== newestRequest) return;
  timer = setTimeout(refresh, REFRESH_MS);
  answering = fresh !== null;
  if (fresh) [answer, answeredMs] = [fresh, Date.now()];
  draw();
}

// The last answer as it must be shown once the monitor is gone: older, and with nothing known.
function withoutMonitor(view) {
  const lateS = (Date.now() - answeredMs) / 1000;
  const aged = (history) => ({ ...history, age_s: history.age_s.map((ageS) => ageS + lateS) });
  const unknown = (node) => ({ ...node, state: "unknown", mode: null, band: null, age_s: node.age_s == null ? null : node.age_s + lateS });
  return {
    ...view,
    controls: null,
    feeder: view.feeder && { ...view.feeder, estimate: null },
    history: view.history && aged(view.history),
    detail: view.detail && { ...view.detail, history: aged(view.detail.history) },
    site: view.site && {
      ...view.site, verdict: "unknown", problems: [], voltage_min_pu: null, estimated: null,
      nodes: Object.fromEntries(Object.entries(view.site.nodes).map(([name, node]) => [name, unknown(node)])),
    },
  };
}

function draw() {
  const blindBecause = showConnection();
  if (!answer) return;
  const view = answering ? answer : withoutMonitor(answer);
  const nodes = Object.entries(view.site?.nodes ?? {})
    .map(([name, node]) => ({ name, ...node }))
    .sort((a, b) => byName(a.name, b.name));
  const site = view.site && { ...view.site, nodes: new Map(nodes.map((node) => [node.name, node])) };
  showFrame(view, nodes);
  showControls(view.controls, nodes, refresh);
  showDetail(site, view.detail);
  showLimits(site?.nodes.get("coordinator"));
  if (!site) return;
  showGlance(site, nodes, blindBecause);
  const hasFeeder = showFeeder(site, view.feeder, redraw);
  document.body.classList.toggle("has-feeder", hasFeeder);
  if (!hasFeeder) showMesh(site, nodes);
  showTable(site, nodes);
  showEvents(byId("events"), site.events, site.site);
  showSiteCharts(site, view.history);
}

// Returns what keeps the page from seeing the nodes, if anything does.
function showConnection() {
  const banner = byId("banner");
  const lost = !answering ? "No monitor" : !answer.broker.connected ? "No broker" : null;
  setText(byId("link"), lost ? `✕ ${lost}` : "● Live", `pill ${lost ? "bad" : "good"}`);
  banner.hidden = !lost;
  if (lost) {
    const cause = answering ? `${answer.broker.url}: ${answer.broker.problem ?? "connecting"}.` : "It does not answer.";
    setChildren(banner, element("b", "", `${lost}. `), `${cause} Nothing here is current; trying again.`);
  }
  return lost;
}

function showFrame(view, nodes) {
  const name = view.site?.site ?? place().get("site") ?? "";
  const roles = new Set(nodes.map((node) => node.info?.role));
  const laws = new Set(nodes.filter((node) => node.info && node.info.role !== "meter").map((node) => node.info.law));
  document.title = [view.site && view.site.verdict.replaceAll("-", " "), name, "voltmesh"].filter(Boolean).join(" · ");
  document.body.classList.toggle("dc", roles.has("dc-converter") && !roles.has("inverter"));
  setText(byId("law"), laws.size ? `law: ${[...laws].slice(0, 3).join(", ").slice(0, 80)}` : "");

  const choices = [...new Set([...view.sites, name])].filter(Boolean);
  setList(byId("sites"), choices, (site) => site, (site) => element("option", "", site));
  if (document.activeElement !== byId("sites")) byId("sites").value = name;
  byId("sites").hidden = choices.length < 2;
  setText(byId("site-name"), choices.length < 2 ? name : "");

  document.querySelector("main").hidden = !view.site;
  byId("empty").hidden = Boolean(view.site);
  setText(byId("empty-hint"), `Nodes appear when they publish under voltmesh/${name || "<site>"}/ on ${view.broker.url}. ` +
    "If some are running, check the site's name and that this account may read its topics.");
  const dropped = Object.entries(view.dropped).map(([reason, n]) => `${n} ${reason}`).join(", ");
  setText(byId("traffic"), `${count(view.messages, "message")} from ${view.broker.url}${dropped && `; dropped: ${dropped}`}`);
}

const redraw = () => answer && draw();
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(redraw, 100);
});
addEventListener("hashchange", () => {
  redraw();
  refresh();
});
document.addEventListener("visibilitychange", refresh);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
byId("plotly").onload = byId("filter").oninput = byId("order").onchange = byId("victim").onchange = redraw;
byId("sites").onchange = (event) => (location.hash = new URLSearchParams({ site: event.target.value }));
refresh();
