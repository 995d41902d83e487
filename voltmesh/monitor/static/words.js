// Figures and states as the page words them.

import { element, nodeLink } from "./dom.js";

const NOTHING = "–";
export const OVERLOADED_ABOVE_PCT = 101; // as the monitor judges it
export const BAND_MARKS = { above: "▲", below: "▼" };
export const MODE_MEANINGS = {
  active: "The configured law is in control",
  fallback: "On its local curve, for want of messages",
  manual: "Holding an operator's setpoint",
  paused: "Paused by an operator",
  asleep: "The inverter is off for the night",
  "no-device": "The daemon runs, but its device does not answer",
};
const TONES = {
  active: "good", fallback: "warn", manual: "warn", paused: "warn",
  "no-device": "bad", silent: "bad", offline: "bad",
};
const MOST_NAMES = 4;
const DEEPEST_TINT_PCT = 48; // inside the band; text must stay readable on it

export const byName = new Intl.Collator("en", { numeric: true }).compare;
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function fixed(value, digits, unit = "") {
  if (value == null) return NOTHING;
  const size = Math.abs(value).toFixed(digits);
  return `${value < 0 && Number(size) ? "−" : ""}${size} ${unit}`.trim();
}

export const estimated = (value, digits, unit = "") => (value == null ? NOTHING : `≈${fixed(value, digits)}${unit}`);

export function prefixFor(size) {
  return size >= 999_500 ? [1e6, "M"] : size >= 999.5 ? [1e3, "k"] : [1, ""];
}

export function power(value, unit) {
  if (value == null) return NOTHING;
  const [factor, prefix] = prefixFor(Math.abs(value));
  const size = Math.abs(value) / factor;
  return fixed(value / factor, factor === 1 || size >= 99.95 ? 0 : size >= 9.995 ? 1 : 2, prefix + unit);
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const isLive = (node) => node.state === "live";
export const standing = (node) => node.mode ?? node.state;
export const toneOf = (word) => TONES[word] ?? "muted";
export const pill = (word, text = word) => element("span", `pill ${toneOf(word)}`, text);
export const isCurtailing = (node) => isLive(node) && Boolean(node.telemetry.curtailing);
export const lastHeard = (node) =>
  node.age_s == null ? "no telemetry yet" : `last heard ${duration(node.age_s)} ago`;

export function voltage(node) {
  return `${BAND_MARKS[node.band] ?? ""} ${fixed(node.telemetry?.voltage_pu, 3)}`.trim();
}

export function notes(node) {
  if (!isLive(node)) return [lastHeard(node)];
  const { alarms, limited = [], curtailing } = node.telemetry;
  return [
    ...alarms,
    ...(node.band in BAND_MARKS ? [`${node.band} band`] : []),
    ...(curtailing ? ["curtailing"] : []),
    ...limited.map((why) => `limited: ${why}`),
    ...(node.info?.role === "meter" ? ["meter"] : []),
    ...(node.info?.read_only ? ["read-only"] : []),
  ];
}

// Sets the colour of a node's voltage. Returns its place: -1 and 1 are the ends of its band.
export function tint(target, node) {
  if (!node.band) return null;
  const [low, high] = node.info.voltage_band_pu;
  const position = (2 * node.telemetry.voltage_pu - low - high) / (high - low);
  target.style.setProperty("--tint", position < 0 ? "var(--low)" : "var(--high)");
  target.style.setProperty("--depth", `${Math.round(Math.min(1, Math.abs(position)) * DEEPEST_TINT_PCT)}%`);
  return position;
}

export function someLinks(site, names) {
  const links = names.slice(0, MOST_NAMES).flatMap((name) => [", ", nodeLink(site, name)]).slice(1);
  return names.length > MOST_NAMES ? [...links, ` and ${names.length - MOST_NAMES} more`] : links;
}
