// The feeder as SVG. All wires of one colour share one path, so thousands of buses stay cheap.

import { svgElement } from "./dom.js";
import { boxAround, placeLabels } from "./feeder-labels.js";
import { OVERLOADED_ABOVE_PCT, estimated, fixed, isCurtailing, isLive } from "./words.js";

const SHADES = 8;
const MARGIN_PX = { along: 40, across: 44 };
const MOST_PX = { step: 150, lane: 96, tallStep: 64 };
const HEIGHT_PX = { least: 170, most: 520, mostOnAPhone: 600 };
const NARROW_PX = 560;
const MOST_WIRES_TO_AVOID = 500;
const MOST_BUSES_TO_NAME = 70;
const SOURCE_PX = { offset: 23, radius: 10 };

const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

// Where each bus is drawn. On a phone the feeder runs down the page, unless it is wider than long.
export function scale(layout, roomPx, zoom) {
  const { steps, lanes } = layout;
  const isUpright = roomPx < NARROW_PX ? steps >= lanes : lanes > 3 * steps && lanes > 12;
  const [columns, rows] = isUpright ? [lanes, steps] : [steps, lanes];
  const [sidePx, topPx] = [MARGIN_PX.along, isUpright ? MARGIN_PX.along : MARGIN_PX.across];
  const rowPx = isUpright ? clamp(520 / steps, 26, MOST_PX.tallStep) : clamp(190 / Math.max(lanes - 1, 1), 44, MOST_PX.lane);
  const mostPx = roomPx < NARROW_PX ? HEIGHT_PX.mostOnAPhone : HEIGHT_PX.most;
  const roomHeight = clamp((rows - 1) * rowPx + 2 * topPx, HEIGHT_PX.least, mostPx);
  const [width, height] = [zoom * roomPx, zoom * roomHeight];
  const columnPx = Math.min((width - 2 * sidePx) / Math.max(columns - 1, 1), zoom * MOST_PX.step);
  const drawnRowPx = Math.min((height - 2 * topPx) / Math.max(rows - 1, 1), zoom * rowPx);
  const [left, top] = [(width - (columns - 1) * columnPx) / 2, (height - (rows - 1) * drawnRowPx) / 2];
  const points = Array.from(layout.step, (step, bus) => {
    const [column, row] = isUpright ? [layout.lane[bus], step] : [step, layout.lane[bus]];
    return [left + column * columnPx, top + row * drawnRowPx].map((px) => Math.round(10 * px) / 10);
  });
  const [stepPx, lanePx] = isUpright ? [drawnRowPx, columnPx] : [columnPx, drawnRowPx];
  return { points, width, height, roomHeight, isUpright, stepPx, lanePx, spacingPx: Math.min(stepPx, lanePx) };
}

// Of a bus's phases, the one that is further from the middle of the band.
function worstVoltage({ estimate, band }, bus) {
  const [low, high] = [estimate?.voltage_min_pu[bus], estimate?.voltage_max_pu[bus]];
  if (low == null || high == null) return null;
  return low + high < band[0] + band[1] ? low : high;
}

function voltageShade(scene, bus) {
  const voltage = worstVoltage(scene, bus);
  if (voltage === null) return "unknown";
  const [low, high] = scene.band;
  if (Number(voltage.toFixed(3)) > high) return "above";
  if (Number(voltage.toFixed(3)) < low) return "below";
  const position = (2 * voltage - low - high) / (high - low);
  return `${position < 0 ? "low" : "high"} ${Math.round(SHADES * Math.min(Math.abs(position), 1))}`;
}

function loadingShade({ estimate }, branch) {
  const pct = estimate?.loading_pct[branch];
  if (pct == null) return "unknown";
  return pct > OVERLOADED_ABOVE_PCT ? "overloaded" : `loaded ${Math.round(SHADES * Math.min(pct / 100, 1))}`;
}

function shaded(tag, kind, shade, attributes) {
  const [name, depth] = shade.split(" ");
  const made = svgElement(tag, { class: `${kind} ${name}`, ...attributes });
  if (depth) made.style.setProperty("--share", depth / SHADES);
  return made;
}

// `items` are [shade, path data]. The deeper shades come last, and so lie on top.
function paths(kind, items) {
  const weight = (shade) => (shade === "unknown" ? -1 : Number(shade.split(" ")[1] ?? SHADES + 1));
  return [...Map.groupBy(items, ([shade]) => shade)]
    .sort(([a], [b]) => weight(a) - weight(b))
    .map(([shade, group]) => shaded("path", kind, shade, { d: group.map(([, data]) => data).join("") }));
}

// Each branch with its corners, its middle, and the bus whose voltage colours it.
function wires({ map, layout, view: { points, isUpright, spacingPx } }) {
  const inTree = layout.order.filter((bus) => layout.parent[bus] >= 0).map((bus) => {
    const [from, to] = [points[layout.parent[bus]], points[bus]];
    const corner = isUpright ? [to[0], from[1]] : [from[0], to[1]];
    const middle = [(corner[0] + to[0]) / 2, (corner[1] + to[1]) / 2];
    return { branch: layout.feeding[bus], bus, corners: [from, corner, to], middle, data: `M${from}L${corner}L${to}` };
  });
  // A branch that closes a loop bows, or it would hide behind the straight ones.
  const inLoops = layout.loops.map((branch) => {
    const [from, to] = [points[map.from_bus[branch]], points[map.to_bus[branch]]];
    const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
    const bow = Math.min(0.3, spacingPx / Math.hypot(dx, dy));
    const bowed = (share) => [from[0] + dx / 2 + share * bow * dy, from[1] + dy / 2 - share * bow * dx];
    return { branch, bus: map.to_bus[branch], corners: [], middle: bowed(0.5), data: `M${from}Q${bowed(1)} ${to}` };
  });
  return [...inTree, ...inLoops];
}

const dot = ([x, y], radius) => `M${x - radius} ${y}a${radius} ${radius} 0 1 0 ${2 * radius} 0a${radius} ${radius} 0 1 0 ${-2 * radius} 0`;

// Whether the estimate rests on this node's reading, has left it out, or does without the node.
export function trustIn({ estimate, site }, name) {
  if (estimate?.distrusted.includes(name)) return "distrusted";
  const node = site.nodes.get(name);
  const isMeasuring = node && isLive(node) && node.telemetry.voltage_pu != null;
  return isMeasuring && !estimate?.unheard.includes(name) ? "measured" : "unheard";
}

function marker(scene, { name, bus, trust }, radius) {
  const [x, y] = scene.view.points[bus];
  const isMeter = scene.site.nodes.get(name)?.info?.role === "meter";
  const size = trust === "distrusted" ? Math.max(radius, 8) : radius;
  const shape = { x: x - size, y: y - size, width: 2 * size, height: 2 * size, rx: isMeter ? size : size / 3 };
  const mark = size < 6 ? "" : { distrusted: "✕", unheard: "?" }[trust] ?? "";
  const href = `#${new URLSearchParams({ site: scene.site.site, node: name })}`;
  return svgElement("a", { href, class: trust, "data-node": name, "aria-label": `${name}, ${trust}`, tabindex: -1 },
    shaded("rect", "marker", voltageShade(scene, bus), shape), svgElement("text", { x, y: y + 4 }, mark));
}

function nodeLabel(scene, { name, bus, trust }, gap) {
  const node = scene.site.nodes.get(name);
  const at = scene.view.points[bus];
  const reading = fixed(node?.telemetry?.voltage_pu, 3);
  if (trust === "measured") return { at, gap, lines: [`${name}${isCurtailing(node) ? " ✂" : ""}`, reading], className: "node" };
  const guess = estimated(worstVoltage(scene, bus), 3);
  const lines = trust === "distrusted" ? [name, `${guess}, not ${reading}`] : [name, guess];
  return { at, gap: Math.max(gap, 12), lines, className: `node ${trust}`, isUrgent: trust === "distrusted" };
}

// The worst places, unless a node's own label says the same.
function extremeLabels(scene, drawn, nodes, gap) {
  const { map, site, view, band } = scene;
  const { lowest_pu: lowest, highest_pu: highest, loading_pct: loading } = (scene.estimate && site.estimated) || {};
  const labels = [];
  const isNearEdge = (extreme) => extreme && Math.abs(2 * extreme.value - band[0] - band[1]) > 0.7 * (band[1] - band[0]);
  for (const [word, extreme] of [["highest", highest], ["lowest", lowest]].filter(([, each]) => isNearEdge(each))) {
    const bus = map.buses.indexOf(extreme.at);
    const isInBand = voltageShade(scene, bus).includes(" ");
    const isSaid = isInBand && view.spacingPx > 20 && nodes.some((node) => node.bus === bus);
    if (bus < 0 || isSaid || (word === "lowest") !== (2 * extreme.value < band[0] + band[1])) continue;
    labels.push({ at: view.points[bus], gap, lines: [word, estimated(extreme.value, 3)], className: isInBand ? "extreme" : "extreme bad", isUrgent: true });
  }
  const wire = loading && drawn.find(({ branch }) => map.branches[branch] === loading.at);
  if (wire) {
    const className = loading.value > OVERLOADED_ABOVE_PCT ? "extreme bad" : "extreme";
    labels.push({ at: wire.middle, gap: gap + 2, lines: ["most loaded", estimated(loading.value, 0, "%")], className, isUrgent: true });
  }
  return labels;
}

function transformerSymbol({ middle: [x, y] }, isUpright, radius) {
  const [dx, dy] = isUpright ? [0, 0.6 * radius] : [0.6 * radius, 0];
  return dot([x - dx, y - dy], radius) + dot([x + dx, y + dy], radius);
}

function labels(scene, drawn, nodes, sizes) {
  const { map, layout, view: { points, spacingPx, width, height } } = scene;
  const extremes = extremeLabels(scene, drawn, nodes, sizes.node + 4);
  const ofNodes = nodes.filter(({ trust }) => trust === "distrusted" || spacingPx > 8).map((node) => nodeLabel(scene, node, sizes.node + 4));
  const first = [...ofNodes.filter((label) => label.isUrgent), ...extremes, ...ofNodes.filter((label) => !label.isUrgent)];
  const named = spacingPx < 22 || layout.order.length > MOST_BUSES_TO_NAME ? [] : layout.order;
  const ofBuses = named.filter((bus) => !first.some(({ at }) => at === points[bus]))
    .map((bus) => ({ at: points[bus], gap: sizes.bus + 5, lines: [map.buses[bus]], className: "bus-name" }));

  const around = (point, padding) => boxAround(point, point, padding);
  const segments = (drawn.length > MOST_WIRES_TO_AVOID ? [] : drawn)
    .flatMap(({ corners }) => corners.slice(1).map((to, i) => boxAround(corners[i], to, sizes.wire / 2)));
  const obstacles = [...nodes.map(({ bus }) => around(points[bus], sizes.node + 1)), ...segments];
  const sources = map.sources.map((bus) => around(sourceCentre(scene.view, bus), SOURCE_PX.radius));
  const pins = svgElement("path", { class: "pin", d: sizes.bus ? "" : extremes.map(({ at }) => dot(at, 5)).join("") });
  return [pins, ...placeLabels([...first, ...ofBuses], { obstacles, reserved: sources, width, height })];
}

function sourceCentre({ points, isUpright }, bus) {
  const [x, y] = points[bus];
  return isUpright ? [x, y - SOURCE_PX.offset] : [x - SOURCE_PX.offset, y];
}

// A circle with a wave in it, and a stub to the source's bus.
function sourceSymbol(view, bus) {
  const [x, y] = sourceCentre(view, bus);
  const stub = view.isUpright ? `M${x} ${y + SOURCE_PX.radius}v8` : `M${x + SOURCE_PX.radius} ${y}h8`;
  return `${dot([x, y], SOURCE_PX.radius)}M${x - 6} ${y}q3 -7 6 0t6 0${stub}`;
}

// `scene` holds the map, its layout and view, the site, the estimate or null, the band and the colouring.
export function picture(scene) {
  const { map, layout, view, colouring } = scene;
  const { points, spacingPx } = view;
  const sizes = {
    wire: clamp(spacingPx / 4, 1.2, 5),
    bus: spacingPx < 9 ? 0 : clamp(spacingPx / 6, 2.2, 5),
    node: clamp(spacingPx / 3, 3, 9),
  };
  const drawn = wires(scene);
  const transformers = new Set(map.transformers);
  const reached = Object.entries(map.nodes).filter(([, bus]) => layout.step[bus] >= 0)
    .map(([name, bus]) => ({ name, bus, trust: trustIn(scene, name) }));
  const nodes = ["distrusted", "unheard", "measured"].flatMap((trust) => reached.filter((node) => node.trust === trust));

  const shadeOf = ({ branch, bus }) => (colouring === "loading" ? loadingShade(scene, branch) : voltageShade(scene, bus));
  const buses = layout.order.map((bus) => [voltageShade(scene, bus), points[bus]]);
  const outside = buses.filter(([shade]) => shade === "above" || shade === "below");
  const overloaded = drawn.filter(({ branch }) => loadingShade(scene, branch) === "overloaded");
  const symbols = view.stepPx < 24 || view.lanePx < 14 ? [] : drawn.filter(({ branch }) => transformers.has(branch));

  const svg = svgElement("svg", { width: view.width, height: view.height },
    ...paths("glow", [...overloaded.map(({ data }) => ["overloaded", data]), ...outside.map(([shade, at]) => [shade, `M${at}h0`])]),
    ...paths("wire", drawn.map((wire) => [shadeOf(wire), wire.data])),
    ...paths("transformer", symbols.map((wire) => [shadeOf(wire), transformerSymbol(wire, view.isUpright, clamp(view.stepPx / 6, 5, 10))])),
    ...paths("bus", (sizes.bus ? buses : []).map(([shade, at]) => [shade, dot(at, sizes.bus)])),
    svgElement("path", { class: "source", d: map.sources.map((bus) => sourceSymbol(view, bus)).join("") }),
    ...nodes.toReversed().map((node) => marker(scene, node, sizes.node)),
    ...labels(scene, drawn, nodes, sizes),
    svgElement("circle", { class: "pointed", r: 0 }));
  svg.style.setProperty("--wire-px", `${sizes.wire}px`);
  return svg;
}
