// The charts of a sweep: each measure against the swept key, or against the seed.

function sweepCharts() {
  const { key, points, hosting, rests } = data.sweep;
  const allowed = (limit) => (hosting?.allowed[limit] == null ? [] : [limitLine(hosting.allowed[limit])]);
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
    {
      title: `Highest loading${rests ? " at the end" : ""}, %`, keys: [`${rests ? "final_" : ""}loading_max_pct`],
      shapes: [limitLine(100)], remark: "Of all cables and transformers that have a rating.",
    },
    {
      title: "Time overloaded, s", keys: ["seconds_overloaded"], shapes: allowed("seconds_overloaded"),
      remark: allowed("seconds_overloaded").length ? limitRemark : "",
    },
    { title: "Tap operations", keys: ["tap_operations"], remark: "Steps of all regulators." },
    { title: "Capacitor operations", keys: ["capacitor_operations"], remark: "" },
  ].filter(({ keys }) => points.some((point) => point[keys[0]] !== null));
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

  // Each law's curve falls by one seed's share at that seed's capacity.
  function drawHosting({ target }) {
    const traces = data.laws.filter((law) => isShown({ law })).map((law) => {
      const finished = hosting.laws[law].by_seed.filter((seed) => seed.limited_by !== "unfinished");
      const sizes = finished.map((seed) => seed.solar_kw ?? 0).sort((one, other) => one - other);
      const shares = sizes.map((_, place) => 100 * (1 - (place + 1) / sizes.length));
      return lawTrace(law, [0, ...sizes], [100, ...shares], { line: { ...strokeOf(law), shape: "hv" } });
    });
    plot(target, traces, {
      xaxis: axis("solar, kW", { showgrid: false, spikethickness: 1 }),
      yaxis: axis("", { range: [-3, 103], hoverformat: ".0f" }),
    });
  }

  if (hosting?.laws[data.laws[0]].by_seed) {
    const remark = "Each seed has its own weather, and its own placement if the scenario has a placement rule.";
    measures.unshift({ title: "Seeds that host this much solar, %", remark, draw: drawHosting });
  }
  for (const measure of measures) {
    measure.target = element("div", { className: "chart" });
    const heading = [element("h2", {}, measure.title), element("p", { className: "remark" }, measure.remark)];
    byId("sweep").append(element("section", { className: "card" }, ...heading, measure.target));
  }
  byId("sweep").hidden = false;
  return () => measures.forEach((measure) => (measure.draw ?? draw)(measure));
}
