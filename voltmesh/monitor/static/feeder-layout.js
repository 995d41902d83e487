// Lays a feeder out as a one-line diagram. The map has no coordinates, so a bus stands as many steps
// from the source as there are branches between them. The longest run is straight, and each lateral
// takes the nearest lane in which it crosses nothing.

// Returns each bus's `step` and `lane`, the branch that feeds it, and the branches that close loops.
// A bus that no source reaches has the step -1.
export function layOut(map) {
  const { order, step, parent, feeding, loops } = spanningTree(map);
  const reach = Int32Array.from(step); // the furthest step beyond each bus
  const children = map.buses.map(() => []);
  for (const bus of order.toReversed()) {
    if (parent[bus] < 0) continue;
    reach[parent[bus]] = Math.max(reach[parent[bus]], reach[bus]);
    children[parent[bus]].push(bus);
  }
  children.forEach((list) => list.sort((a, b) => reach[b] - reach[a] || a - b));

  const steps = step[order.at(-1)] + 1;
  const lane = new Int32Array(map.buses.length);
  let lanes = 0;
  for (const source of new Set(map.sources)) {
    const { placed, above, below } = placeTree(source, steps, { step, reach, children, lane });
    for (const bus of placed) lane[bus] += lanes + above;
    lanes += above + 1 + below;
  }
  return { order, step, lane, parent, feeding, loops, steps, lanes };
}

function spanningTree(map) {
  const ends = map.buses.map(() => []);
  map.branches.forEach((_, branch) => {
    ends[map.from_bus[branch]].push([branch, map.to_bus[branch]]);
    ends[map.to_bus[branch]].push([branch, map.from_bus[branch]]);
  });
  const [step, parent, feeding] = [0, 1, 2].map(() => new Int32Array(map.buses.length).fill(-1));
  const order = [...new Set(map.sources)];
  const loops = new Set();
  order.forEach((source) => (step[source] = 0));
  for (const bus of order) { // it grows while it is walked, breadth first
    for (const [branch, other] of ends[bus]) {
      if (step[other] < 0) {
        [step[other], parent[other], feeding[other]] = [step[bus] + 1, bus, branch];
        order.push(other);
      } else if (branch !== feeding[bus] && branch !== feeding[other] && other !== bus) {
        loops.add(branch);
      }
    }
  }
  return { order, step, parent, feeding, loops: [...loops] };
}

// Laterals are placed from the far end back, so a new one passes outside those already drawn.
function placeTree(source, steps, { step, reach, children, lane }) {
  const taken = new Map([-1, 1].map((side) => [side, new Int32Array(steps)])); // outermost lane, by step
  const widest = new Map([[-1, 0], [1, 0]]);
  const placed = [];
  const firstFree = (side, bus) => 1 + taken.get(side).subarray(step[bus] - 1, reach[bus] + 1).reduce((a, b) => Math.max(a, b));

  for (const waiting = [[source, 0]]; waiting.length; ) {
    let [first, side] = waiting.pop();
    let distance = 0;
    if (first !== source) {
      side ||= firstFree(-1, first) < firstFree(1, first) ? -1 : 1;
      distance = firstFree(side, first);
      taken.get(side).fill(distance, step[first] - 1, reach[first] + 1);
      widest.set(side, Math.max(widest.get(side), distance));
    }
    for (let bus = first; bus !== undefined; bus = children[bus][0]) {
      lane[bus] = side * distance;
      placed.push(bus);
      for (const lateral of children[bus].slice(1)) waiting.push([lateral, side]);
    }
  }
  return { placed, above: widest.get(-1), below: widest.get(1) };
}
