// Where the diagram's nodes go. The topics tell who talks to whom, not where anybody stands, so
// nodes take cells of a grid, which never overlap, arranged to keep the links short.

const MOVES_PER_NODE = 6000;
const MOST_WORK = 4e6; // links looked at; keeps a dense mesh from freezing the page

// `links` are pairs of indices. Returns each node's cell as [column, row].
export function arrange(count, links, columns, rows) {
  const neighbours = Array.from({ length: count }, () => []);
  for (const [a, b] of links) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const cells = new Array(count);
  depthFirst(neighbours).forEach((node, i) => {
    const row = Math.floor(i / columns);
    const turnsBack = links.length && row % 2; // a chain then snakes, unbroken
    cells[node] = [turnsBack ? columns - 1 - (i % columns) : i % columns, row];
  });
  const length = (placed) => links.reduce((sum, [a, b]) => sum + cost(placed[a], placed[b]), 0);
  if (length(cells) === links.length) return cells;
  const annealed = anneal(structuredClone(cells), neighbours, links.length, columns, rows);
  return length(annealed) < length(cells) ? annealed : cells;
}

const cost = (a, b) => (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2;

function depthFirst(neighbours) {
  const seen = new Set();
  const endsFirst = [...neighbours.keys()].sort((a, b) => (neighbours[b].length === 1) - (neighbours[a].length === 1));
  for (const start of endsFirst) {
    for (const stack = [start]; stack.length; ) {
      const node = stack.pop();
      if (!seen.has(node)) stack.push(...[...neighbours[node]].sort((a, b) => b - a));
      seen.add(node);
    }
  }
  return [...seen];
}

// Simulated annealing, seeded so that the same fleet always looks the same.
function anneal(cells, neighbours, linkCount, columns, rows) {
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const occupant = new Int32Array(columns * rows).fill(-1);
  const indexOf = ([column, row]) => row * columns + column;
  cells.forEach((cell, node) => (occupant[indexOf(cell)] = node));
  const change = (node, from, to, partner) => {
    let sum = 0;
    for (const other of neighbours[node]) {
      if (other !== partner) sum += cost(to, cells[other]) - cost(from, cells[other]);
    }
    return sum;
  };
  const moves = Math.min(MOVES_PER_NODE * cells.length, MOST_WORK / (1 + linkCount / cells.length));
  const hottest = Math.max(columns, rows);
  for (let move = 0; move < moves; move++) {
    const temperature = hottest * (0.15 / hottest) ** (move / moves);
    const step = () => Math.round((2 * random() - 1) * (1.5 + Math.sqrt(temperature)));
    const node = Math.floor(random() * cells.length);
    const from = cells[node];
    const to = [from[0] + step(), from[1] + step()];
    if (to[0] < 0 || to[0] >= columns || to[1] < 0 || to[1] >= rows) continue;
    const other = occupant[indexOf(to)];
    const worse = change(node, from, to, other) + (other < 0 ? 0 : change(other, to, from, node));
    if (worse > 0 && random() > Math.exp(-worse / temperature)) continue;
    [occupant[indexOf(from)], occupant[indexOf(to)], cells[node]] = [other, node, to];
    if (other >= 0) cells[other] = from;
  }
  return cells;
}
