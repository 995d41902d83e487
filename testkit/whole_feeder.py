"""What goes wrong on real feeders, as seeded cases for feedback-opf, and what each must achieve.

Seed 0 of most cases is `overvoltage`. The other seeds are random feeders.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import numpy as np

from testkit.feedback_opf import (
    LAW,
    above_optimum_pct,
    alarms,
    overvoltage,
    random_feeder,
    switched,
    trace,
    village,
)
from testkit.scenarios import bench_of, street

SETTLED_CYCLES = 15
WRONG_LOADS = {"load_scale": [0, 3]}
VILLAGE_METER = {"name": "substation", "bus": "mv", "source": True}
STUCK_PU = (1.2, 1.04, 1.0, 0.8, 1.06, 0.93, 1.09)


def feeder(seed, plant=None, **keys):
    """The real loads are 0 to 3 times those that the law is told of."""
    base = random_feeder(seed) if seed else overvoltage()
    return base | {"plant": WRONG_LOADS | (plant or {}), **keys}


def at_an_end(seed):
    """The inverter at the end of the longest branch."""
    return (random_feeder(seed)["inverters"][0] if seed else overvoltage()["inverters"][2]).copy()


def dead_daemon(seed):
    return feeder(seed, events=[{"at_s": 10, "kind": "node-down", "node": at_an_end(seed)["name"]}])


def stuck_sensor(seed, stuck_pu=None, at_s=None):
    """In every third run it is stuck from the start."""
    at_s = (0 if seed % 3 == 1 else 15) if at_s is None else at_s
    behaviour = {"stuck_voltage_pu": stuck_pu or STUCK_PU[seed % len(STUCK_PU)]}
    node = "pv0" if seed else "pv33"
    event = {"at_s": at_s, "kind": "behaviour", "nodes": [node], "behaviour": behaviour}
    return feeder(seed, events=[event])


def unknown_solar(seed):
    end = at_an_end(seed)
    return feeder(seed, {"solar": [{"bus": end["bus"], "p_kw": 0.6 * end["rating_kva"]}]})


def switching(seed):
    if not seed:
        return feeder(0, {"closed": ["18-33"], "open": ["6-26"]})
    return feeder(seed, switched(random_feeder(seed), seed)["plant"])


def wrong_impedances(seed):
    """The plant keeps its size, and the law's file is wrong, so that every case needs control."""
    scale = (4, 0.25, [0.25, 4])[seed % 3]
    keys = feeder(seed, {"impedance_scale": scale})
    for line in keys["grid"]["lines"] if seed else ():
        line |= {key: line[key] / float(np.mean(scale)) for key in ("r_ohm", "x_ohm")}
    return keys


def late_inverters(seed):
    late = {"dead_time_spread_s": 30} if seed % 2 else {"dead_time_s": 25, "dead_time_spread_s": 5}
    return feeder(seed, behaviour=late)


def small_transformer(seed, meters):
    """Every second village has thin cables too."""
    keys = village(seed, rating_kva=160, cable_a=100 if seed % 2 else None)
    return keys | {"seed": seed, "meters": meters, "plant": WRONG_LOADS}


def regulated(seed, **keys):
    """A random feeder behind a tap changer, through the middle of a cloudy day."""
    base = random_feeder(seed, buses=20, inverters=6)
    del base["grid"]["nominal_voltage_v"]
    base["grid"]["source"] = {"bus": "hv", "voltage_pu": 1.0}
    transformer = {"from": "hv", "to": 0, "rating_kva": 8000, "from_kv": 66, "to_kv": 11}
    regulator = {"setpoint_pu": 1.025, "deadband_pu": 0.02, "delay_s": 60, "tap_step_pct": 1.25}
    base["grid"]["transformers"] = [transformer | regulator | {"uk_pct": 10, "ur_pct": 0.6}]
    day = {"sun_profile": "cloudy", "load_profile": "household", "start_s": 8 * 3600}
    day |= {"duration_s": 8 * 3600, "period_s": 10, "load_scale": 2.5}
    return base | day | {"plant": {"load_scale": [0.5, 1.5]}} | keys


def single_phase_street(seed):
    """Most inverters crowd one phase, and push the others about through the neutral."""
    draw = Random(f"phases/{seed}")
    keys = street(5, available_kw=9, span_km=0.12, law=LAW, seed=seed, plant=WRONG_LOADS)
    for inverter in keys["inverters"]:
        inverter["phase"] = draw.choice("aaab")
    return keys | {"source_voltage_pu": draw.uniform(1.02, 1.045)}


@dataclass(frozen=True)
class Case:
    keys: Callable[[int], dict]
    cycles: int
    highest_pu: float
    above_optimum_pct: float | None = None
    alarms: frozenset[str] | None = frozenset()  # None: any
    loading_pct: tuple[float, float] | None = None


CASES = {
    "exact forecast": Case(lambda seed: feeder(seed, {"load_scale": 1}), 35, 1.0505, 0.1),
    "real loads 0 to 3 times the forecast": Case(feeder, 35, 1.051, 0.3),
    "a dead daemon, its inverter at full power": Case(dead_daemon, 75, 1.052),
    "single-phase inverters": Case(single_phase_street, 35, 1.051, 0.5),
    "a small transformer, with a source meter": Case(
        lambda seed: small_transformer(seed, [VILLAGE_METER]), 35, 1.051, loading_pct=(98, 101)
    ),
    "the same without a meter": Case(
        lambda seed: small_transformer(seed, []), 35, 1.051, loading_pct=(0, 100.5)
    ),
    "one voltage reading stuck": Case(stuck_sensor, 60, 1.052, 1, frozenset({"sensor-distrusted"})),
    "every sensor biased, deviation 0.003 p.u.": Case(
        lambda seed: feeder(seed, behaviour={"voltage_bias_deviation_pu": 0.003}), 35, 1.053
    ),
    "unknown solar at the end of a branch": Case(unknown_solar, 40, 1.051, alarms=None),
    "a tie closed and a line opened": Case(switching, 60, 1.053, 1, None),
    "real impedances 0.25 to 4 times the file's": Case(wrong_impedances, 60, 1.052, 3, None),
    "inverters up to 30 cycles late": Case(late_inverters, 240, 1.051, 0.5),
    "registers refreshed every 10 cycles": Case(
        lambda seed: feeder(seed, behaviour={"refresh_s": 10}), 150, 1.051, 1
    ),
    "20% loss and 2 cycles of delay each way": Case(
        lambda seed: feeder(seed, network={"loss": 0.2, "delay_s": 2}), 60, 1.051, 0.5
    ),
}


@dataclass(frozen=True)
class Outcome:
    """Over the last cycles. pandapower gives the last voltage and loading of a balanced grid."""

    highest_pu: float
    lowest_pu: float
    swing_pu: float
    cycles_outside: int  # the last one in which any bus was over 1.053 p.u.
    above_optimum_pct: float
    loading_pct: float | None
    alarms: dict[str, str]

    def misses(self, case):
        most_pct, loading = case.above_optimum_pct, case.loading_pct
        checks = {
            "ceiling": self.highest_pu <= case.highest_pu,
            "floor": self.lowest_pu >= 2 - case.highest_pu,
            "rest": self.swing_pu < 0.001,
            "energy": most_pct is None or self.above_optimum_pct <= most_pct,
            "loading": loading is None or loading[0] <= self.loading_pct <= loading[1],
            "alarms": case.alarms is None or self.alarms.keys() == case.alarms,
        }
        return [name for name, holds in checks.items() if not holds]


def outcome(keys, cycles):
    with bench_of(keys) as bench:
        highest_pu, lost_w = trace(bench, cycles)
        state = bench.plant.state
        final = state.voltage_min_pu, state.voltage_max_pu, state.loading_max_pct
        lowest_pu, last_pu, loading_pct = judged(bench) if bench.plant.flow.balanced else final
        return Outcome(
            max(last_pu, highest_pu[-SETTLED_CYCLES:].max()),
            lowest_pu,
            np.ptp(highest_pu[-SETTLED_CYCLES:]),
            int(np.flatnonzero(np.r_[np.inf, highest_pu] > 1.053)[-1]),
            above_optimum_pct(bench, lost_w[-SETTLED_CYCLES:].mean()),
            loading_pct,
            dict(alarms(bench)),
        )


def judged(bench):
    """pandapower's lowest and highest voltage and highest loading, at the plant's own powers."""
    import pandapower

    plant = bench.plant
    grid, conditions = plant.flow.grid, plant.conditions(plant.time_s)
    net, at = pandapower.create_empty_network(), grid.bus_indices()
    kv = [bus.nominal_voltage_v / 1e3 for bus in grid.buses]
    pandapower.create_buses(net, len(kv), kv)
    for source in grid.sources:
        voltage_pu = conditions["source_voltage_pu"] or source.voltage_pu
        pandapower.create_ext_grid(net, at[source.bus], voltage_pu)
    lines = [line for line in grid.lines if line.in_service]
    ends = ([at[getattr(line, end)] for line in lines] for end in ("from_bus", "to_bus"))
    ohm = ([getattr(line, part) for line in lines] for part in ("r_ohm", "x_ohm"))
    rated_ka = [(line.max_current_a or math.inf) / 1e3 for line in lines]
    pandapower.create_lines_from_parameters(net, *ends, 1.0, *ohm, 0.0, rated_ka)
    for item in grid.transformers:
        high, low = at[item.from_bus], at[item.to_bus]
        mva = math.sqrt(3) * kv[low] * item.max_current_a / 1e3
        pct = (100 * ohm * mva / kv[low] ** 2 for ohm in (item.r_ohm, abs(item.z_ohm)))
        pandapower.create_transformer_from_parameters(
            net, high, low, mva, item.ratio * kv[high], kv[low], *pct, 0.0, 0.0
        )
    units = plant.converters.values()
    loads = np.array([(load.p_w, load.q_var) for load in grid.loads]).T
    loads *= np.broadcast_arrays(conditions["load_p_scale"], conditions["load_q_scale"], loads[0])[
        :2
    ]
    unknown_w = np.array([unit.p_w for unit in grid.generators]) * conditions["generation_scale"]
    pandapower.create_sgens(
        net,
        [at[item.bus] for item in (*(unit.spec for unit in units), *grid.loads, *grid.generators)],
        np.r_[[unit.p_w for unit in units], -loads[0], unknown_w] / 1e6,
        np.r_[[unit.q_var for unit in units], -loads[1], 0 * unknown_w] / 1e6,
    )
    pandapower.runpp(net, numba=False)
    loading_pct = np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent].max()
    return net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max(), loading_pct or None
