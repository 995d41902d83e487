"""Feeders for the feedback-opf tests, and the measures by which a run is judged."""

from copy import deepcopy
from functools import cache
from importlib.resources import files
from random import Random

import numpy as np
import yaml

from simulator.optimum import least_curtailment
from simulator.plant.events import NodeDown
from simulator.scenario.fleet import check_fleet, plan_fleet_on_paper
from testkit.scenarios import bench_of, built_in, scenario_of

LAW = {"kind": "feedback-opf"}
SUBSTATION = {"name": "substation", "bus": "1", "source": True}


@cache
def _originals():
    text = files("simulator.grid").joinpath("builtin/baran-wu-33.yaml").read_text()
    return built_in("overvoltage"), yaml.safe_load(text)["grid"]


def overvoltage(options=None, **keys):
    scenario, grid = deepcopy(_originals())
    return {**scenario, "grid": grid, "law": LAW | (options or {}), **keys}


def meshed():
    keys = overvoltage()
    for line in keys["grid"]["lines"]:
        line["in_service"] = True
    return keys


def placement(seed, count=None):
    """Six to twelve inverters of 8 to 11 MVA in all, in high sun."""
    draw = Random(f"placement/{seed}")
    count = count or draw.randint(6, 12)
    buses = draw.sample(list(range(2, 34)) * (count // 32 + 1), count)
    mean_kva = draw.uniform(8000, 11_000) / count
    inverters = []
    for number, bus in enumerate(buses):
        rating_kva = round(mean_kva * draw.uniform(0.5, 1.5), 1)
        available_kw = rating_kva * draw.uniform(0.75, 1.0)
        inverters.append(
            {
                "name": f"pv{number}",
                "bus": bus,
                "rating_kva": rating_kva,
                "available_kw": available_kw,
            }
        )
    return overvoltage(
        inverters=inverters,
        load_scale=draw.uniform(0.2, 0.5),
        source_voltage_pu=draw.uniform(1.01, 1.04),
    )


def random_feeder(seed, buses=40, inverters=None, **keys):
    """A branching 11 kV feeder with one open tie, whose solar would lift it to 1.09 to 1.14 p.u.

    Line n feeds bus n. The tie joins the two ends that lie furthest apart.
    """
    draw = Random(f"feeder/{seed}")
    paths, lines = [[]], []
    for bus in range(1, buses):
        is_branch = draw.random() < 0.15
        parent = draw.randrange(min(1, bus - 1), bus) if is_branch else bus - 1
        paths.append([*paths[parent], bus])
        r_ohm = draw.uniform(0.1, 0.6)
        x_ohm = r_ohm * draw.uniform(0.4, 1.2)
        lines.append({"from": parent, "to": bus, "r_ohm": r_ohm, "x_ohm": x_ohm})
    far = max(range(buses), key=lambda bus: len(paths[bus]))
    other = max(range(buses), key=lambda bus: len(set(paths[bus]) - set(paths[far])))
    count = inverters or draw.randint(6, 12)
    places = [far, other, *draw.choices(range(2, buses), k=count - 2)]
    ratings_kva = [draw.uniform(0.5, 1.5) * 6000 / count for _ in places]
    carried_kw = np.zeros(buses)
    for bus, rating_kva in zip(places, ratings_kva, strict=True):
        carried_kw[paths[bus]] += 0.7 * rating_kva
    rises = carried_kw * [0, *(line["r_ohm"] for line in lines)] / 11**2 / 1e3
    scale = draw.uniform(0.07, 0.12) / max(rises[paths[bus]].sum() for bus in places)
    for line in lines:
        line |= {key: float(scale * line[key]) for key in ("r_ohm", "x_ohm")}
    lines.append(lines[-1] | {"name": "tie", "from": far, "to": other, "in_service": False})
    loads_kw = [draw.uniform(0, 2 * 900 / buses) for _ in range(1, buses)]
    grid = {
        "nominal_voltage_v": 11_000,
        "source": {"bus": 0, "voltage_pu": draw.uniform(1.02, 1.035)},
        "lines": lines,
        "loads": [{"bus": n, "p_kw": kw, "q_kvar": 0.4 * kw} for n, kw in enumerate(loads_kw, 1)],
    }
    units = [
        {
            "name": f"pv{n}",
            "bus": bus,
            "rating_kva": kva,
            "available_kw": draw.uniform(0.8, 1) * kva,
        }
        for n, (bus, kva) in enumerate(zip(places, ratings_kva, strict=True))
    ]
    return {"site": "random", "seed": seed, "grid": grid, "law": LAW, "inverters": units, **keys}


def switched(keys, seed):
    """A `random_feeder` whose tie is closed, with a line opened on the way to its second end."""
    *lines, tie = keys["grid"]["lines"]
    feeding = {line["to"]: line for line in lines}

    def path(bus):
        return [bus, *path(feeding[bus]["from"])] if bus else []

    own = [bus for bus in path(tie["to"]) if bus not in path(tie["from"])]
    line = feeding[Random(f"switch/{seed}").choice(own)]
    return keys | {"plant": {"closed": ["tie"], "open": [f"{line['from']}-{line['to']}"]}}


def village(seed, single_phase=False, rating_kva=400, cable_a=None):
    """Three cables of eight houses behind a 20/0.4 kV transformer, most of them with solar."""
    draw = Random(f"village/{seed}")
    lines, loads, inverters = [], [], []
    for cable in "abc":
        for house in range(1, 9):
            bus, before = f"{cable}{house}", f"{cable}{house - 1}" if house > 1 else "lv"
            length_km = draw.uniform(0.03, 0.08)
            r_ohm, x_ohm = 0.32 * length_km, 0.08 * length_km
            lines.append(
                {"from": before, "to": bus, "r_ohm": r_ohm, "x_ohm": x_ohm}
                | {"r0_ohm": 4 * r_ohm, "x0_ohm": 4 * x_ohm}
                | ({"max_current_a": cable_a} if cable_a else {})
            )
            loads.append({"bus": bus, "p_kw": draw.uniform(0.3, 1.5), "q_kvar": 0.2})
            own_kva = draw.choice([10, 15, 20, 30])
            inverter = {"name": f"pv-{bus}", "bus": bus, "rating_kva": own_kva}
            if single_phase and house % 3:
                inverter |= {"rating_kva": own_kva / 3, "phase": draw.choice("aabc")}
                loads[-1]["phase"] = draw.choice("abc")
            if draw.random() < 0.8:
                inverters.append(inverter | {"available_kw": 0.9 * inverter["rating_kva"]})
    transformer = {"from": "mv", "to": "lv", "rating_kva": rating_kva, "from_kv": 20, "to_kv": 0.4}
    grid = {
        "source": {"bus": "mv", "voltage_pu": 1.025},
        "transformers": [transformer | {"uk_pct": 4, "ur_pct": 1.2}],
        "lines": lines,
        "loads": loads,
    }
    return {"site": "village", "grid": grid, "law": LAW, "inverters": inverters}


def misinformed(keys, seed):
    """A bench whose coordinator has every R and X of the lines wrong by up to 30%."""
    draw, believed = Random(f"impedance/{seed}"), deepcopy(keys)
    for line in believed["grid"]["lines"]:
        for key, extreme in (("r_ohm", seed % 2), ("x_ohm", seed // 2)):
            # The first four seeds take the corners, where errors do not average out.
            line[key] *= 0.7 + 0.6 * extreme if seed < 4 else draw.uniform(0.7, 1.3)
    return restart_coordinator(bench_of(keys), believed)


def restart_coordinator(bench, keys):
    """On the file that another scenario gives."""
    scenario, outage = scenario_of(keys), NodeDown(at_s=0, node="coordinator")
    bench.apply(outage)
    bench.coordinator.config = check_fleet(scenario, plan_fleet_on_paper(scenario))[1]
    bench.apply(outage, begins=False)
    return bench


def alarms(bench):
    return bench.coordinator.core.standing.alarms


def report(bench):
    return bench.coordinator.dispatch.telemetry.report


def watched_pu(bench):
    return [pu for name in bench.nodes for pu in bench.plant.device(name).voltages_pu]


def curtailed_w(bench):
    return sum(unit.curtailed_w for unit in bench.plant.converters.values())


def trace(bench, cycles):
    """After each cycle: the highest voltage of any bus, and the curtailed power."""
    rows = [(bench.run(1).plant.state.voltage_max_pu, curtailed_w(bench)) for _ in range(cycles)]
    return np.array(rows).T


def cycles_until_below(highest_pu, limit_pu):
    """Until it stays there."""
    return int(np.flatnonzero(np.r_[np.inf, highest_pu] >= limit_pu)[-1]) + 1


def optimum(bench):
    """On the AC equations, knowing every load and the sun."""
    plant, meters = bench.plant, [0.0] * len(bench.scenario.meters)
    units = plant.converters.values()
    return least_curtailment(
        plant.flow,
        [unit.rating_va for unit in units] + meters,
        [unit.available_w for unit in units] + meters,
        bench.scenario.file.voltage_band_pu,
        watched="buses",
        **plant.conditions(plant.time_s),
    )


def above_optimum_pct(bench, lost_w):
    """Of the available power."""
    available_w = sum(unit.available_w for unit in bench.plant.converters.values())
    return 100 * (lost_w - optimum(bench).curtailed_w) / available_w


def assert_at_the_optimum(bench):
    assert bench.plant.state.voltage_max_pu < 1.0505
    assert bench.plant.state.voltage_min_pu > 0.9495
    assert abs(above_optimum_pct(bench, curtailed_w(bench))) < 0.5
