// The buttons that are the legend of every chart, and the first drawing.

function lawButton(law, redraw) {
  const { color, dash } = strokeOf(law);
  const button = element("button", { type: "button", ariaPressed: "true" }, law);
  button.style.setProperty("--colour", color);
  button.style.setProperty("--stroke", dash ? "dotted" : "solid");
  button.addEventListener("click", () => {
    if (!hiddenLaws.delete(law)) hiddenLaws.add(law);
    button.ariaPressed = String(!hiddenLaws.has(law));
    redraw();
  });
  return button;
}

if ((data.sweep?.points ?? data.runs).length) {
  const redraw = data.sweep ? sweepCharts() : runCharts();
  byId("laws").append(...data.laws.map((law) => lawButton(law, redraw)));
  byId("laws").hidden = data.laws.length < 2;
  redraw();
}
