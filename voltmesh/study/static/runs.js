// The charts of one case: voltage over time and along the feeder, and each inverter.

const INVERTERS_AT_ONCE = 24;

function runCharts() {
  const { runs, buses, inverters } = data;
  const longest = runs.reduce((one, other) => (other.time_s.at(-1) > one.time_s.at(-1) ? other : one));
  const endS = longest.time_s.at(-1);
  const [unitS, unit] = endS > 3 * 86400 ? [86400, "d"] : endS >= 7200 ? [3600, "h"] : [1, "s"];
  const times = new Map(runs.map((run) => [run, run.time_s.map((s) => s / unitS)]));
  const isDay = unit === "h" && endS > 12 * 3600 && endS <= 48 * 3600;
  const timeAxis = (title, dayTickH) => axis(title, {
    range: [0, endS / unitS], showgrid: false, ticksuffix: ` ${unit}`, hoverformat: ".4~g",
    spikethickness: 1, ...(isDay && { dtick: dayTickH }),
  });
  const withInverter = new Set(inverters.map(({ bus }) => bus));
  const alongRange = voltageRange(runs.flatMap((run) => [run.buses_pu, run.lowest_phases_pu ?? []]));
  const slider = Object.assign(byId("moment"), { max: longest.time_s.length - 1 });
  const isRated = longest.loading_pct.some((pct) => pct !== null);
  const pages = byId("inverter-page");

  function overTime() {
    const traces = runs.filter(isShown).flatMap((run) => ["highest", "lowest"].map((edge) => (
      lawTrace(run.law, times.get(run), run[`${edge}_pu`], {
        hovertemplate: `${plain(run.law)}, ${edge}: %{y:.4f}<extra></extra>`,
        opacity: edge === "lowest" ? 0.55 : 1,
      }))));
    const range = voltageRange(runs.map((run) => [run.lowest_pu, run.highest_pu]));
    plot(byId("over-time"), traces, {
      xaxis: timeAxis("time into the run", 3), yaxis: axis("", { range, fixedrange: true }), shapes: bandShapes(),
    });
  }

  function loading() {
    if (!isRated) return;
    const traces = runs.filter(isShown).map((run) => lawTrace(run.law, times.get(run), run.loading_pct));
    plot(byId("loading"), traces, {
      xaxis: timeAxis("time into the run", 3), shapes: [limitLine(100)],
      yaxis: axis("", { rangemode: "tozero", fixedrange: true, hoverformat: ".1f" }),
    });
  }

  // One segment for each branch, with a gap after it.
  function tree(law, voltages, dash) {
    const places = buses.parents.flatMap((parent, bus) => (parent === null ? [] : [parent, bus, null]));
    const pick = (values) => places.map((bus) => (bus === null ? null : values[bus]));
    const trace = lawTrace(law, pick(buses.ohms), pick(voltages), {
      mode: "lines+markers",
      text: pick(buses.names.map(plain)),
      marker: { size: pick(buses.names).map((name) => (withInverter.has(name) ? 7 : 0)), opacity: 1, line: { width: 0 } },
      hovertemplate: `${plain(law)}, bus %{text}: %{y:.4f}<extra></extra>`,
    });
    if (dash) trace.line = { ...trace.line, dash, width: 1 };
    return trace;
  }

  function along() {
    const momentS = longest.time_s[slider.value];
    byId("moment-text").value = unit === "s" ? `${momentS} s` : hoursAndMinutes(momentS, unit === "d");
    const traces = runs.filter((run) => isShown(run) && run.time_s.at(-1) >= momentS).flatMap((run) => {
      const frame = run.time_s.findLastIndex((s) => s <= momentS);
      const lowest = run.lowest_phases_pu ? [tree(run.law, run.lowest_phases_pu[frame], "dash")] : [];
      return [tree(run.law, run.buses_pu[frame]), ...lowest];
    });
    const voltage = buses.voltage_v < 1000 ? `${buses.voltage_v} V` : `${buses.voltage_v / 1000} kV`;
    plot(byId("along"), traces, {
      xaxis: axis(`impedance from the source, \u03a9 at ${voltage}`, { showgrid: false }),
      yaxis: axis("", { range: alongRange }), shapes: bandShapes(), hovermode: "closest",
    });
  }

  function inverterChart(target, place) {
    const shown = runs.filter(isShown);
    const available = {
      name: "available", x: times.get(longest), y: longest.available_kw[place], mode: "lines",
      line: { width: 0 }, fill: "tozeroy", fillcolor: css("area"),
    };
    const thin = (run, key, yaxis) => lawTrace(run.law, times.get(run), run[key][place], {
      yaxis, line: { ...strokeOf(run.law), width: Math.max(0.75 * strokeOf(run.law).width, 1.2) },
    });
    const power = { fixedrange: true, nticks: 5, rangemode: "tozero", hoverformat: ",.2f" };
    plot(target, [available, ...shown.map((run) => thin(run, "p_kw", "y")), ...shown.map((run) => thin(run, "q_kvar", "y2"))], {
      margin: { l: 48, r: 12, t: 4, b: 22, pad: 3 },
      xaxis: { ...timeAxis("", 6), anchor: "y2" },
      yaxis: axis("P, kW", { ...power, domain: [0.5, 1] }),
      yaxis2: axis("Q, kvar", { ...power, domain: [0, 0.42] }),
    });
  }

  function eachInverter() {
    const first = Number(pages.value);
    const room = byId("inverters");
    room.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    room.replaceChildren(...inverters.slice(first, first + INVERTERS_AT_ONCE).map(({ name, bus }) => element(
      "div", {}, element("h3", {}, `${name} `, element("small", {}, `bus ${bus}`)), element("div", { className: "chart" }),
    )));
    room.querySelectorAll(".chart").forEach((chart, offset) => inverterChart(chart, first + offset));
  }

  for (let first = 0; first < inverters.length; first += INVERTERS_AT_ONCE) {
    const last = inverters[Math.min(first + INVERTERS_AT_ONCE, inverters.length) - 1];
    pages.append(element("option", { value: first }, `${inverters[first].name} to ${last.name}`));
  }
  pages.hidden = pages.length < 2;
  pages.addEventListener("change", eachInverter);
  slider.value = worstFrame(longest);
  slider.addEventListener("input", along);
  if (longest.lowest_phases_pu) byId("along-remark").append(" Solid is each bus's highest phase, dashed its lowest.");
  byId("inverters-card").hidden = !inverters.length;
  byId("loading-card").hidden = !isRated;
  byId("runs").hidden = false;
  return () => [overTime, loading, along, eachInverter].forEach((draw) => draw());
}

// The last of the moments furthest from the middle of the band, by when the laws have settled.
function worstFrame(run) {
  const middle = (data.band[0] + data.band[1]) / 2;
  const off = run.buses_pu.map((voltages, frame) => [...voltages, ...(run.lowest_phases_pu?.[frame] ?? [])]
    .reduce((most, voltage) => Math.max(most, Math.abs((voltage ?? middle) - middle)), 0));
  return off.lastIndexOf(Math.max(...off));
}

function hoursAndMinutes(timeS, withDays) {
  const minutes = Math.round(timeS / 60);
  const days = withDays ? Math.floor(minutes / 1440) : 0;
  return `${withDays ? `${days} d ` : ""}${Math.floor(minutes / 60) - 24 * days} h ${String(minutes % 60).padStart(2, "0")} min`;
}
