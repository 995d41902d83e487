// Places as many labels as fit, the most important first, so that none covers another or a marker.

import { svgElement } from "./dom.js";

const LINE_PX = 14;
const CHARACTER_PX = 7.2;
const MOST_CHARACTERS = 22;
const MOST_LABELS = 160;
const MOST_TRIED = 600;

const overlaps = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
const shortened = (text) => (text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS - 1)}…` : text);

export const boxAround = ([x1, y1], [x2, y2], padding) => ({
  left: Math.min(x1, x2) - padding, right: Math.max(x1, x2) + padding,
  top: Math.min(y1, y2) - padding, bottom: Math.max(y1, y2) + padding,
});

// A label is { at, gap, lines, className, isUrgent }. An urgent one may cover `obstacles`, but
// nothing that is `reserved`.
export function placeLabels(labels, { obstacles, reserved, width, height }) {
  const taken = [...reserved];
  const placed = [];
  for (const label of labels.slice(0, MOST_TRIED)) {
    const lines = label.lines.map(shortened);
    const free = candidates(label, lines).filter((box) =>
      box.left >= 0 && box.top >= 0 && box.right <= width && box.bottom <= height && !taken.some((other) => overlaps(box, other)));
    const box = free.find((each) => !obstacles.some((other) => overlaps(each, other))) ?? (label.isUrgent && free[0]);
    if (!box) continue;
    taken.push(box);
    placed.push(svgElement("text", { class: label.className }, ...lines.map((line, row) =>
      svgElement("tspan", { x: box.x, y: box.top + (row + 0.8) * LINE_PX, "text-anchor": box.anchor }, line))));
    if (placed.length === MOST_LABELS) break;
  }
  return placed;
}

// Above, below, right and left of the point, and then at its corners.
function candidates({ at: [x, y], gap }, lines) {
  const width = CHARACTER_PX * Math.max(...lines.map((line) => line.length));
  const height = LINE_PX * lines.length;
  return [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]].map(([across, down]) => {
    const left = x + across * (gap + width / 2) - width / 2;
    const top = y + down * (gap + height / 2) - height / 2;
    const anchor = ["end", "middle", "start"][across + 1];
    return { left, top, right: left + width, bottom: top + height, x: x + across * gap, anchor };
  });
}
