// The card that draws the feeder: it fetches the map, and handles zoom and pointing.

import { byId, setChildren, setText } from "./dom.js";
import { layOut } from "./feeder-layout.js";
import { picture, scale, trustIn } from "./feeder-picture.js";
import { estimated, fixed, someLinks } from "./words.js";

const ROOMY_PX = 40; // between buses: more zoom would show nothing new
const MOST_ZOOM = 32;
const POINTING_PX = 40;

const room = byId("feeder-room");
let known = { key: null }; // the map that was asked for, and once it has come its layout
let scene = null;
let zoom = 1;
let pointed = null; // a bus
let isPressed = false;

// Returns whether the site has a feeder to show.
export function showFeeder(site, feeder, redraw) {
  const key = feeder && `${site.site}/${feeder.id}`;
  if (key !== known.key) fetchMap(key, site.site, feeder?.id, redraw);
  byId("feeder-card").hidden = !known.map;
  scene = known.map ? { ...known, site, estimate: feeder.estimate, band: site.voltage_band_pu ?? [0.95, 1.05] } : null;
  if (scene && !isPressed) draw(); // a marker that is replaced under the finger loses its click
  return Boolean(scene);
}

async function fetchMap(key, siteName, id, redraw) {
  [known, zoom, pointed] = [{ key }, 1, null];
  if (!key) return;
  const answer = await fetch(`api/feeder?${new URLSearchParams({ site: siteName })}`).then((response) => response.json()).catch(() => null);
  if (known.key !== key) return;
  known = answer?.map?.id === id ? { key, map: answer.map, layout: layOut(answer.map) } : { key: null };
  if (known.map) redraw();
}

function draw() {
  const { map, layout, estimate, band } = scene;
  const isRated = Boolean(estimate?.loading_pct.some((pct) => pct !== null));
  scene.colouring = isRated && byId("by-loading").checked ? "loading" : "voltage";
  scene.view = scale(layout, room.offsetWidth, zoom);
  room.style.height = `${scene.view.roomHeight}px`;
  room.classList.toggle("zoomed", zoom > 1);
  room.replaceChildren(picture(scene));

  byId("colouring").hidden = byId("overload-key").hidden = !isRated;
  byId("loading-scale").hidden = scene.colouring !== "loading";
  byId("zoom-in").disabled = scene.view.spacingPx >= ROOMY_PX || zoom >= MOST_ZOOM;
  byId("zoom-out").disabled = zoom === 1;
  byId("zoom").hidden = zoom === 1 && scene.view.spacingPx >= ROOMY_PX / 2;
  setText(byId("feeder-low"), fixed(band[0], 3));
  setText(byId("feeder-high"), fixed(band[1], 3));
  const measured = new Set(Object.keys(map.nodes).filter((name) => trustIn(scene, name) === "measured").map((name) => map.nodes[name]));
  const buses = `${layout.order.length.toLocaleString("en")} buses`;
  setText(byId("feeder-note"), estimate ? `${buses}: ${measured.size} measured, the rest estimated` : "No current estimate from the coordinator", estimate ? "muted" : "warn");
  showPointed();
}

function showPointed() {
  const { map, layout, estimate, site, view } = scene;
  const distrusted = estimate?.distrusted ?? [];
  if (pointed === null) {
    const words = distrusted.length ? ["The estimate leaves out the voltage reading of ", ...someLinks(site.site, distrusted)] : ["Point at a bus to read it."];
    room.querySelector(".pointed").setAttribute("r", 0);
    return setChildren(byId("feeder-readout"), ...words);
  }
  const [cx, cy] = view.points[pointed];
  Object.entries({ cx, cy, r: 13 }).forEach(([name, value]) => room.querySelector(".pointed").setAttribute(name, value));
  const [low, high] = [estimate?.voltage_min_pu[pointed], estimate?.voltage_max_pu[pointed]];
  const isBalanced = fixed(low, 3) === fixed(high, 3);
  const parts = [`Bus ${map.buses[pointed]}: ${estimated(low, 3)}${isBalanced ? "" : ` to ${fixed(high, 3)}`} pu`];
  const branch = layout.feeding[pointed];
  if (estimate?.loading_pct[branch] != null) parts.push(`${map.branches[branch]}: ${estimated(estimate.loading_pct[branch], 0, "%")}`);
  const here = Object.keys(map.nodes).filter((name) => map.nodes[name] === pointed);
  setChildren(byId("feeder-readout"), parts.join(" · "), here.length ? " · " : "", ...someLinks(site.site, here));
}

function point(event) {
  if (!scene?.view) return;
  const { left, top } = room.firstElementChild.getBoundingClientRect();
  let nearestPx = POINTING_PX;
  pointed = null;
  for (const bus of scene.layout.order) {
    const [x, y] = scene.view.points[bus];
    const distancePx = Math.hypot(left + x - event.clientX, top + y - event.clientY);
    if (distancePx < nearestPx) [nearestPx, pointed] = [distancePx, bus];
  }
  showPointed();
}

// What was in the middle stays there.
function zoomBy(factor) {
  const middle = [room.scrollLeft + room.clientWidth / 2, room.scrollTop + room.clientHeight / 2];
  zoom *= factor;
  draw();
  room.scrollTo(factor * middle[0] - room.clientWidth / 2, factor * middle[1] - room.clientHeight / 2);
}

room.onpointermove = point;
room.onpointerdown = (event) => {
  isPressed = true;
  point(event);
};
room.onpointerleave = (event) => {
  if (event.pointerType === "touch" || !scene?.view) return;
  pointed = null;
  showPointed();
};
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => setTimeout(() => (isPressed = false)));
byId("zoom-in").onclick = () => zoomBy(2);
byId("zoom-out").onclick = () => zoomBy(0.5);
byId("colouring").onchange = draw;
