// The charts over time. plotly reads markup in its labels, so the only outside text that it gets
// is node names, which the monitor limits to letters, digits, '_', '-' and '.'.

import { byId, setText } from "./dom.js";
import { prefixFor } from "./words.js";

const SHORTEST_SPAN_S = 60;
const PU = ".3f";
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false };

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const known = (values) => values.filter((value) => value != null);

// plotly has no time zones: it is given the local time as if that were UTC.
const localMs = (ageS) => Date.now() - 1000 * ageS - 60_000 * new Date().getTimezoneOffset();

function line(name, x, y, style, more = {}) {
  return { name, x: x.slice(x.length - y.length), y, mode: "lines", line: { width: 2, ...style }, ...more };
}

function plot(id, history, traces, { range, format, shapes = [], hovermode = "x unified" }) {
  const target = byId(id);
  if (!window.Plotly || !target.clientWidth) return;
  const axis = { fixedrange: true, gridcolor: colour("line"), zerolinecolor: colour("wire") };
  const spanS = Math.max(SHORTEST_SPAN_S, history.age_s[0] ?? 0);
  const tickformat = format === PU && range[1] - range[0] > 0.07 ? ".2f" : "";
  window.Plotly.react(target, traces, {
    width: target.clientWidth,
    height: target.clientHeight,
    margin: { l: 46, r: 4, t: 6, b: 22, pad: 4 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: "system-ui, sans-serif", size: 11, color: colour("muted") },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink") } },
    showlegend: false,
    dragmode: false,
    hovermode,
    shapes,
    xaxis: {
      ...axis, type: "date", showgrid: false, range: [localMs(spanS), localMs(0)], tickangle: 0,
      nticks: Math.floor(target.clientWidth / 90) + 1, spikethickness: 1,
      tickformat: spanS > 240 ? "%H:%M" : "%H:%M:%S", hoverformat: "%H:%M:%S",
    },
    yaxis: { ...axis, type: "linear", range, nticks: 7, hoverformat: format, tickformat },
  }, CONFIG);
}

function padded(values, leastSpan) {
  const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const margin = Math.max(0.1 * (high - low), (leastSpan - (high - low)) / 2);
  return [low - margin, high + margin];
}

function bandShapes(band) {
  if (!band) return [];
  const across = { xref: "paper", x0: 0, x1: 1, layer: "below" };
  return [
    { ...across, type: "rect", y0: band[0], y1: band[1], fillcolor: colour("band"), line: { width: 0 } },
    ...band.map((y) => ({ ...across, type: "line", layer: "above", y0: y, y1: y, line: { color: colour("good"), width: 1 } })),
  ];
}

function aroundBand(band, ...columns) {
  return { range: padded(known([...columns.flat(), ...(band ?? [1])]), 0.02), shapes: bandShapes(band) };
}

function plotPower(id, history, quantity, unit) {
  const measured = history[`${quantity}_${unit.toLowerCase()}`] ?? [];
  const set = history[`${quantity}_setpoint_${unit.toLowerCase()}`] ?? [];
  const values = [0, ...known(measured), ...known(set)];
  const [factor, prefix] = prefixFor(Math.max(...values.map(Math.abs)));
  const scaled = (column) => column.map((value) => (value == null ? null : value / factor));
  const x = history.age_s.map(localMs);
  setText(byId(`${id}-unit`), prefix + unit);
  plot(id, history, [
    line("measured", x, scaled(measured), { color: colour(quantity), width: 2.5 }),
    line("set", x, scaled(set), { color: colour("ink"), width: 1.5, dash: "dot" }),
  ], { range: padded(scaled(values), 1), format: ".2f" });
}

export function showSiteCharts(site, history) {
  const x = history.age_s.map(localMs);
  const { voltage_min_pu: lowest = [], voltage_max_pu: highest = [] } = history;
  const each = Object.entries(history.voltages_pu).filter(([, y]) => known(y).length);
  const hover = { hovertemplate: "%{fullData.name}: %{y:.3f} pu at %{x}<extra></extra>" };
  const edge = each.length ? { hoverinfo: "skip" } : hover;
  const band = site.voltage_band_pu;
  plot("voltage-chart", history, [
    ...each.map(([name, y]) => line(name, x, y, { color: colour("wire"), width: 1 }, hover)),
    line("lowest", x, lowest, { color: colour("voltage") }, edge),
    line("highest", x, highest, { color: colour("voltage") }, edge),
  ], { ...aroundBand(band, lowest, highest), format: PU, hovermode: "closest" });
  plotPower("p-chart", history, "p", "W");
  plotPower("q-chart", history, "q", "var");
}

export function showNodeCharts(node, history) {
  // A DC converter is told volts, so it is shown in volts.
  const nominalV = node.info?.role === "dc-converter" ? node.info.nominal_voltage_v : null;
  const measured = (nominalV ? history.voltage_v : history.voltage_pu) ?? [];
  const set = (nominalV ? history.voltage_setpoint_v : null) ?? [];
  const band = node.info?.voltage_band_pu.map((limit) => limit * (nominalV ?? 1));
  const x = history.age_s.map(localMs);
  setText(byId("node-voltage-chart-unit"), nominalV ? "V" : "pu");
  plot("node-voltage-chart", history, [
    line("measured", x, measured, { color: colour("voltage") }),
    line("set", x, set, { color: colour("ink"), width: 1.5, dash: "dot" }),
  ], { ...aroundBand(band, measured, set), format: nominalV ? ".1f" : PU });
  plotPower("node-p-chart", history, "p", "W");
  plotPower("node-q-chart", history, "q", "var");
}
