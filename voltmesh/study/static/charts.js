// What every chart shares. The report's scripts are joined into one module.

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const css = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const hiddenLaws = new Set();
const isShown = ({ law }) => !hiddenLaws.has(law);

// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7345c4", "#8c6d31"];
const REFERENCES = {
  none: { color: "#b4bcc7", width: 3.5 },
  optimum: { color: "#18212e", width: 1.5, dash: "dot" },
};
const contenders = data.laws.filter((law) => !Object.hasOwn(REFERENCES, law));

function strokeOf(law) {
  const place = contenders.indexOf(law);
  if (place < 0) return REFERENCES[law];
  // Later lines are thinner, so that one which lies on another does not hide it.
  const width = 1.4 + 1.6 * (contenders.length - 1 - place) / Math.max(contenders.length - 1, 2);
  return { color: COLOURS[place % COLOURS.length], width };
}

// plotly reads markup and templates in its labels.
const plain = (text) => String(text).replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function lawTrace(law, x, y, more = {}) {
  return { name: plain(law), x, y, mode: "lines", line: { ...strokeOf(law) }, ...more };
}

function axis(title, more = {}) {
  const lines = { gridcolor: css("line"), zerolinecolor: css("line"), automargin: true };
  return { ...lines, title: { text: plain(title), standoff: 6 }, ...more };
}

function level(y, style = {}) {
  const line = { color: css("good"), width: 1, ...style };
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, layer: "below", line };
}

const limitLine = (y) => ({ ...level(y, { color: css("bad"), dash: "dash" }), layer: "above" });

function bandShapes() {
  const [y0, y1] = data.band;
  const area = { ...level(y0, { width: 0 }), type: "rect", y1, fillcolor: css("band") };
  return [area, level(y0), level(y1)];
}

// The voltages, and each edge of the band that they come near.
function voltageRange(rows) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of rows.flat(2)) {
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) [low, high] = data.band;
  const reach = (data.band[1] - data.band[0]) / 2;
  if (low - data.band[0] < reach) low = Math.min(low, data.band[0]);
  if (data.band[1] - high < reach) high = Math.max(high, data.band[1]);
  const margin = Math.max(0.06 * (high - low), 0.002);
  return [low - margin, high + margin];
}

function plot(target, traces, layout) {
  return Plotly.react(target, traces, {
    margin: { l: 44, r: 12, t: 6, b: 36, pad: 3 },
    font: { family: "system-ui, sans-serif", size: 11, color: css("muted") },
    hoverlabel: { bgcolor: css("card"), bordercolor: css("line"), font: { color: css("ink") }, namelength: -1 },
    showlegend: false,
    hovermode: "x unified",
    uirevision: "kept",
    ...layout,
  }, { displayModeBar: false, responsive: true, showTips: false });
}
