// The four answers at the top, and the list of what is wrong.

import { byId, element, setChildren, setList, setText } from "./dom.js";
import { OVERLOADED_ABOVE_PCT, byName, count, estimated, fixed, isCurtailing, isLive, lastHeard, pill, power, someLinks, standing } from "./words.js";

const MOST_KINDS = 4;
const VERDICTS = {
  "in-band": ["✓ In band", "good"],
  "in-band-where-known": ["In band where known", "warn"],
  "out-of-band": ["✕ Out of band", "bad"],
  unknown: ["? Unknown", "muted"],
};

function answer(id, headline, tone, ...details) {
  setText(byId(id).querySelector("strong"), headline, tone);
  setChildren(byId(id).querySelector("p"), ...details);
}

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(keyOf(item))) groups.set(keyOf(item), []);
    groups.get(keyOf(item)).push(item);
  }
  return [...groups].sort(([a], [b]) => byName(a, b));
}

export function showGlance(site, nodes, blindBecause) {
  const [low, high] = site.voltage_band_pu ?? [];
  const range = `${fixed(site.voltage_min_pu, 3)} to ${fixed(site.voltage_max_pu, 3)} pu`;
  const { lowest_pu: lowest, highest_pu: highest, loading_pct: loading } = site.estimated ?? {};
  const measured = site.voltage_min_pu == null ? "No fresh measurement" : range;
  answer("verdict", ...VERDICTS[site.verdict],
    lowest && highest ? `${estimated(lowest.value, 3)} to ${fixed(highest.value, 3)} pu, all buses` : measured,
    element("br"), low === undefined ? "" : `band ${fixed(low, 3)} to ${fixed(high, 3)}`);

  showLoading(loading);

  const live = nodes.filter(isLive).length;
  answer("reporting", `${live} of ${nodes.length} live`, live === nodes.length ? "" : "warn",
    ...grouped(nodes, standing).map(([word, group]) => pill(word, `${group.length} ${word}`)));

  showCurtailing(site, nodes.filter(isCurtailing), live);
  showProblems(site, blindBecause, live === nodes.length);
}

function showLoading(loading) {
  byId("loading").hidden = !loading;
  if (!loading) return;
  const headline = loading.value > OVERLOADED_ABOVE_PCT ? ["✕ Overloaded", "bad"] : ["✓ Within ratings", "good"];
  answer("loading", ...headline, `${estimated(loading.value, 0, "%")} at most`, element("br"), `on ${loading.at.slice(0, 40)}`);
}

// A curtailed inverter cannot know the sun that it misses, so only its limit is given.
function showCurtailing(site, curtailing, live) {
  if (!live) return answer("curtailed", "? Unknown", "muted");
  if (!curtailing.length) {
    return answer("curtailed", "None", "", site.p_w == null ? "" : `${power(site.p_w, "W")} into the grid`);
  }
  const limits = curtailing.map(({ telemetry }) => telemetry.p_setpoint_w ?? telemetry.p_w);
  const limitW = limits.includes(null) ? null : limits.reduce((sum, limit) => sum + limit);
  answer("curtailed", `✂ ${count(curtailing.length, "node")}`, "warn",
    ...someLinks(site.site, curtailing.map((node) => node.name)),
    element("br"), limitW == null ? "" : `held to ${power(limitW, "W")}${limits.length > 1 ? " in all" : ""}`);
}

function showProblems(site, blindBecause, allLive) {
  const groups = grouped(site.problems, (problem) => problem.what);
  if (blindBecause) {
    answer("trouble", `✕ ${blindBecause}`, "bad", "The nodes cannot be seen");
  } else if (groups.length) {
    const troubled = new Set(site.problems.map((problem) => problem.node)).size;
    const kinds = groups.slice(0, MOST_KINDS).map(([what, group]) => `${group.length > 1 ? group.length : group[0].node} ${what}`);
    answer("trouble", `✕ On ${count(troubled, "node")}`, "bad", kinds.join(", ").slice(0, 160), groups.length > MOST_KINDS ? ", …" : "");
  } else {
    answer("trouble", ...(allLive ? ["✓ None", "good", "No alarm is raised"] : ["None yet", "muted", "Waiting for telemetry"]));
  }

  byId("problems-part").hidden = !groups.length;
  setList(byId("problems"), groups, ([what]) => [site.site, what], () => element("li"), (item, [what, group]) => {
    const node = site.nodes.get(group[0].node);
    const since = isLive(node) ? "" : lastHeard(node);
    const shared = new Set(group.map((problem) => problem.detail)).size === 1 ? group[0].detail : "";
    setChildren(item, element("span", "",
      ...someLinks(site.site, group.map((problem) => problem.node).sort(byName)), " ",
      element("b", "bad", what), " ", element("span", "why", shared || (group.length === 1 ? since : ""))));
  });
}
