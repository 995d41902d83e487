// The diagram: a tile for each node, coloured by its voltage, and a line for each neighbour link.

import { byId, element, nodeLink, setText, svgElement } from "./dom.js";
import { arrange } from "./layout.js";
import { BAND_MARKS, count, fixed, isCurtailing, isLive, notes, standing, tint, voltage } from "./words.js";

const COORDINATOR = "coordinator";
const MOST_LINKS = 3000;
const COORDINATOR_PX = 40;
// The first size at which all nodes fit is used, in pixels. A cell is a tile and the gap around it.
const SIZES = [
  { name: "roomy", cellWidth: 106, cellHeight: 90, gap: 26, mostHeight: 450 },
  { name: "compact", cellWidth: 74, cellHeight: 58, gap: 14, mostHeight: 640 },
  { name: "dense", cellWidth: 40, cellHeight: 40, gap: 14, mostHeight: 480 },
  { name: "dense", cellWidth: 27, cellHeight: 27, gap: 10, mostHeight: Infinity },
];

let drawn = { key: "", tiles: new Map(), wires: [] };

export function showMesh(site, nodes) {
  const members = nodes.filter((node) => node.name !== COORDINATOR);
  const links = linksOf(members);
  const uplinks = site.nodes.has(COORDINATOR) ? members.map((node) => talksToCoordinator(site, node)) : null;
  const width = byId("mesh-room").clientWidth;
  const key = JSON.stringify([site.site, width, members.map((node) => node.name), links, uplinks]);
  if (key !== drawn.key) drawn = { key, ...draw(site.site, members, links, uplinks, width) };

  for (const node of nodes) updateTile(drawn.tiles.get(node.name), node);
  for (const { path, ends } of drawn.wires) {
    path.classList.toggle("broken", !ends.every((name) => isLive(site.nodes.get(name))));
  }
  const linkCount = links.length + (uplinks ?? []).filter(Boolean).length;
  const shown = `${links.length === MOST_LINKS ? "the first " : ""}${count(linkCount, "link")}`;
  setText(byId("mesh-note"), linkCount ? shown : "no links: each node acts alone");
  setText(byId("scale-low"), `▼ ${fixed(site.voltage_band_pu?.[0], 3)}`);
  setText(byId("scale-high"), `${fixed(site.voltage_band_pu?.[1], 3)} ▲`);
}

function talksToCoordinator(site, node) {
  const lists = (from, name) => Boolean(from.info?.neighbours.includes(name));
  return lists(node, COORDINATOR) || lists(site.nodes.get(COORDINATOR), node.name);
}

function linksOf(members) {
  const indexOf = new Map(members.map((node, i) => [node.name, i]));
  const links = new Map();
  members.forEach((node, a) => {
    for (const b of (node.info?.neighbours ?? []).map((name) => indexOf.get(name))) {
      if (b === undefined || links.size === MOST_LINKS) continue;
      const pair = a < b ? [a, b] : [b, a];
      links.set(String(pair), pair);
    }
  });
  return [...links.values()];
}

function chooseGrid(nodeCount, hasLinks, width) {
  const cellCount = Math.max(1, hasLinks && nodeCount > 4 ? Math.ceil(1.25 * nodeCount) : nodeCount);
  const mostColumns = (size) => Math.max(1, Math.floor(width / size.cellWidth));
  const fits = (size) => Math.ceil(cellCount / mostColumns(size)) * size.cellHeight <= size.mostHeight;
  const size = SIZES.find(fits);
  const rows = Math.ceil(cellCount / mostColumns(size));
  const columns = Math.min(mostColumns(size), Math.ceil(cellCount / rows));
  return { ...size, columns, rows, cellWidth: Math.min(width / columns, 1.35 * size.cellWidth) };
}

function draw(siteName, members, links, uplinks, width) {
  const { name: sizeName, columns, rows, cellWidth, cellHeight, gap } = chooseGrid(members.length, links.length > 0, width);
  const cells = arrange(members.length, links, columns, rows);
  const [firstColumn, firstRow] = [0, 1].map((axis) => Math.min(...cells.map((cell) => cell[axis])));
  const top = uplinks ? COORDINATOR_PX : 0;
  const centres = cells.map(([column, row]) => [
    (column - firstColumn + 0.5) * cellWidth,
    (row - firstRow + 0.5) * cellHeight + top,
  ]);
  const right = Math.max(uplinks ? 5 * COORDINATOR_PX : 0, ...centres.map(([x]) => x + cellWidth / 2));
  const bottom = Math.max(top, ...centres.map(([, y]) => y + cellHeight / 2));
  const [tileWidth, tileHeight] = [cellWidth - 1.3 * gap, cellHeight - gap];

  const wires = links.map(([a, b]) => {
    const straight = Math.abs(cells[a][0] - cells[b][0]) < 2 && Math.abs(cells[a][1] - cells[b][1]) < 2;
    return wire(curve(centres[a], centres[b], straight ? 0 : cellHeight), members[a].name, members[b].name);
  });
  const tiles = new Map();
  members.forEach(({ name }, i) => {
    const [x, y] = centres[i];
    tiles.set(name, tile(siteName, name, x - tileWidth / 2, y - tileHeight / 2, tileWidth, tileHeight));
    if (!uplinks?.[i]) return;
    // Down the gutter beside the node's column, so that it crosses no other tile.
    wires.push(wire(`M${x - tileWidth / 2 - gap / 3} ${top / 2}V${y - tileHeight / 4}H${x}`, name, COORDINATOR));
    wires.at(-1).path.classList.add("uplink");
  });
  if (uplinks) tiles.set(COORDINATOR, tile(siteName, COORDINATOR, 0, 4, right, COORDINATOR_PX - 10));

  const svg = svgElement("svg", {}, ...wires.map(({ path }) => path));
  const mesh = byId("mesh");
  mesh.className = sizeName;
  Object.assign(mesh.style, { width: `${right}px`, height: `${bottom}px` });
  mesh.replaceChildren(svg, ...tiles.values());
  return { tiles, wires };
}

// A long link bows, or it would seem to join the tiles that it passes under.
function curve([x1, y1], [x2, y2], bowPx) {
  const bow = bowPx / Math.hypot(x2 - x1, y2 - y1);
  return `M${x1} ${y1}Q${(x1 + x2) / 2 + bow * (y2 - y1)} ${(y1 + y2) / 2 - bow * (x2 - x1)} ${x2} ${y2}`;
}

function wire(shape, ...ends) {
  return { path: svgElement("path", { d: shape }), ends };
}

function tile(siteName, name, left, top, width, height) {
  const made = nodeLink(siteName, name, element("span", "", name), element("b"), element("small"), element("i"));
  made.dataset.node = name;
  Object.assign(made.style, { left: `${left}px`, top: `${top}px`, width: `${width}px`, height: `${height}px` });
  const light = (on) => () => {
    for (const { path, ends } of drawn.wires) path.classList.toggle("lit", on && ends.includes(name));
  };
  made.onpointerenter = made.onfocus = light(true);
  made.onpointerleave = made.onblur = light(false);
  return made;
}

function updateTile(target, node) {
  const [, value, caption, mark] = target.children;
  const live = isLive(node);
  const marks = [
    live && node.telemetry.alarms.length ? "!" : "",
    live && node.mode !== "active" ? "◆" : "",
    isCurtailing(node) ? "✂" : "",
  ].filter(Boolean);
  const role = node.name === COORDINATOR ? COORDINATOR : (node.info?.role ?? "");
  target.className = `tile ${role} ${live ? (node.band ?? "") : "stale"}`;
  if (tint(target, node) === null) target.style.removeProperty("--depth");
  setText(value, live ? voltage(node) : "?");
  setText(caption, [...marks, role === "meter" && node.mode === "active" ? role : standing(node)].join(" "));
  setText(mark, live ? (BAND_MARKS[node.band] ?? marks[0] ?? "") : "?");
  const facts = [standing(node), ...(node.band ? [`${voltage(node)} pu`] : []), ...notes(node)];
  target.ariaLabel = target.title = `${node.name}: ${facts.join(", ")}`;
}
