// The charts of a sweep: each measure against the swept key, or against the seed.

function sweepCharts() {
  const { key, points, hosting, rests } = data.sweep;
  const allowed = (limit) => (hosting ? [level(hosting.allowed[limit], { color: css("bad"), dash: "dash" })] : []);
  const limitRemark = hosting ? "The dashed line is what hosting capacity allows." : "";
  const measures = [
    { title: "Time out of band, s", keys: ["seconds_out_of_band"], shapes: allowed("seconds_out_of_band"), remark: limitRemark },
    { title: "Curtailed, % of the available energy", keys: ["curtailed_pct"], shapes: allowed("curtailed_pct"), remark: limitRemark },
    {
      title: `Highest and lowest voltage${rests ? " at the end" : ""}, p.u.`, remark: "The band is shaded.",
      keys: ["max", "min"].map((edge) => `${rests ? "final_" : ""}voltage_${edge}_pu`), shapes: bandShapes(), isVoltage: true,
    },
    { title: "Lost in the grid, kWh", keys: ["loss_wh"], scale: 1e-3, remark: "In lines and transformers." },
    { title: "Delivered, kWh", keys: ["delivered_wh"], scale: 1e-3, remark: "What the inverters fed in, less what the grid lost." },
  ];
  const isOrdered = key !== "seed" && points.every(({ x }) => typeof x === "number");
  if (isOrdered) points.sort((one, other) => one.x - other.x);

  function draw({ keys, shapes = [], scale = 1, isVoltage, target }) {
    const traces = data.laws.filter((law) => isShown({ law })).flatMap((law) => {
      const own = points.filter((point) => point.law === law);
      return keys.map((name, place) => lawTrace(
        law,
        own.map(({ x }) => (isOrdered ? x : plain(x))),
        own.map((point) => (point[name] === null ? null : scale * point[name])),
        { mode: isOrdered ? "lines+markers" : "markers", marker: { size: 7, color: strokeOf(law).color }, opacity: place ? 0.55 : 1 },
      ));
    });
    const span = isVoltage
      ? { range: voltageRange(points.map((point) => keys.map((name) => point[name]))), hoverformat: ".4f" }
      : { rangemode: "tozero", hoverformat: ",.2~f", exponentformat: "none", separatethousands: true };
    plot(target, traces, {
      xaxis: axis(key, { type: isOrdered ? "linear" : "category", showgrid: false, spikethickness: 1 }),
      yaxis: axis("", span), shapes, scattermode: isOrdered ? "overlay" : "group", scattergap: 0.5,
    });
  }

  for (const measure of measures) {
    measure.target = element("div", { className: "chart" });
    const heading = [element("h2", {}, measure.title), element("p", { className: "remark" }, measure.remark)];
    byId("sweep").append(element("section", { className: "card" }, ...heading, measure.target));
  }
  byId("sweep").hidden = false;
  return () => measures.forEach(draw);
}
