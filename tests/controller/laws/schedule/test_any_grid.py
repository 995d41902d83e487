"""Random radial grids, against the paper's program written out afresh for scipy."""

from collections import defaultdict
from random import Random

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from controller.laws.schedule.planner.planning import InfeasibleError
from tests.controller.laws.schedule.rig import study

ERRORS = [(0.2, -30), (0.5, 0), (0.3, 20)]  # probability, and percent of the rating
OHM_PER_PU_PER_KW = 400**2 / 1e3
PRICES = ("buy", "sell", "shortage", "surplus", "consumer")


def random_scenario(seed):
    draw = Random(seed)
    count = draw.randint(6, 12)
    lines = [
        {
            "from": str(draw.randint(max(bus - 3, 0), bus - 1)),
            "to": str(bus),
            "r_ohm": draw.uniform(0.02, 0.09),
            "x_ohm": draw.uniform(0.01, 0.05),
        }
        for bus in range(1, count)
    ]
    loads = [
        {"bus": str(bus), "p_kw": draw.uniform(0, 20), "q_kvar": draw.uniform(0, 6)}
        for bus in range(1, count)
    ]
    inverters, costs = [], {}
    for number in range(7):
        unit = {"name": f"u{number}", "bus": str(draw.randrange(1, count)), "rating_kva": 30}
        inverters.append(unit | {"available_kw": draw.uniform(10, 24)})
        if number < 5:
            inverters[-1] |= {"energy": "fuel", "q_max_kvar": draw.uniform(0, 6)}
            costs[unit["name"]] = {
                "fuel_per_kwh": draw.uniform(0.05, 0.5),
                "redispatch_per_kwh": draw.uniform(0, 0.2),
                "redispatch_kw": draw.uniform(2, 10),
            }

    def prices():
        sell, surplus = draw.uniform(-0.05, 0.25), draw.uniform(-0.1, 0.2)
        values = sell + draw.uniform(0, 0.2), sell, surplus + draw.uniform(0, 1), surplus, 0.3
        return {f"{key}_per_kwh": value for key, value in zip(PRICES, values, strict=True)}

    heads = draw.sample(range(3, count), draw.randint(1, 3))
    return {
        "grid": {"nominal_voltage_v": 400, "source": {"bus": "0"}, "lines": lines, "loads": loads},
        "voltage_band_pu": [0.96, 1.03],
        "inverters": inverters,
        "law": {
            "kind": "schedule",
            "operator": prices(),
            "microgrids": {f"MG{bus}": {"buses": [str(bus)], **prices()} for bus in heads},
            "units": costs,
            "errors": [{"probability": p, "error_pct": pct} for p, pct in ERRORS],
        },
    }


class Paper:
    """Equations 9 to 32, with a flow for each line and a voltage for each bus.

    Stage 0 is the forecast, and the others are the scenarios.
    """

    def __init__(self, keys):
        self.keys, law = keys, keys["law"]
        self.terms = {"DNO": law["operator"], **law["microgrids"]}
        self.owner = {"0": "DNO"}
        for line in keys["grid"]["lines"]:
            own = f"MG{line['to']}"
            self.owner[line["to"]] = own if own in self.terms else self.owner[line["from"]]
        self.bounds, self.rows, self.band = {}, [], {}
        self.cost = {owner: defaultdict(float) for owner in self.terms}
        for stage, (chance, error_pct) in enumerate([(1, 0), *ERRORS]):
            self.add_units(stage, chance)
            self.add_trades(stage, chance, error_pct)
            self.add_network(stage, error_pct)

    def add_units(self, stage, chance):
        for unit in self.keys["inverters"][:5]:
            name, cost = unit["name"], self.cost[self.owner[unit["bus"]]]
            costs = self.keys["law"]["units"][name]
            self.bounds["p", name, stage] = 0, unit["available_kw"]
            self.bounds["q", name, stage] = -unit["q_max_kvar"], unit["q_max_kvar"]
            if stage:
                up, down = ("up", name, stage), ("down", name, stage)
                self.bounds[up] = self.bounds[down] = 0, costs["redispatch_kw"]
                self.rows.append(({("p", name, stage): 1, ("p", name, 0): -1, up: -1, down: 1}, 0))
                cost["p", name, stage] += chance * costs["fuel_per_kwh"]
                cost[up] = cost[down] = chance * costs["redispatch_per_kwh"]

    def injection(self, buses, stage, error_pct):
        """The units' variables, and the load less wind and sun."""
        there = [unit for unit in self.keys["inverters"] if unit["bus"] in buses]
        names = [unit["name"] for unit in there if "energy" in unit]
        free_kw = sum(u["available_kw"] + 0.3 * error_pct for u in there if "energy" not in u)
        loads = [load for load in self.keys["grid"]["loads"] if load["bus"] in buses]
        return {
            "p": (
                {("p", name, stage): 1 for name in names},
                sum(x["p_kw"] for x in loads) - free_kw,
            ),
            "q": ({("q", name, stage): 1 for name in names}, sum(x["q_kvar"] for x in loads)),
        }

    def add_trades(self, stage, chance, error_pct):
        dear, cheap = ("shortage", "surplus") if stage else ("buy", "sell")
        for owner, terms in self.terms.items():
            for side, key, sign in (("in", dear, 1), ("out", cheap, -1)):
                self.bounds[side, owner, stage] = 0, None
                price = sign * chance * terms[f"{key}_per_kwh"]
                self.cost[owner][side, owner, stage] += price
                if owner != "DNO":
                    self.cost["DNO"][side, owner, stage] -= price
            buses = [bus for bus, own in self.owner.items() if owner in ("DNO", own)]
            row, need_kw = self.injection(buses, stage, error_pct)["p"]
            for each in {0, stage}:
                row |= {("in", owner, each): 1, ("out", owner, each): -1}
            self.rows.append((row, need_kw))

    def add_network(self, stage, error_pct):
        lines = self.keys["grid"]["lines"]
        self.bounds["v", "0", stage] = 1, 1
        for line in lines:
            bus = line["to"]
            voltage = {("v", bus, stage): OHM_PER_PU_PER_KW}
            voltage["v", line["from"], stage] = -OHM_PER_PU_PER_KW
            self.bounds["v", bus, stage] = None, None
            self.band["v", bus, stage] = tuple(self.keys["voltage_band_pu"])
            for axis, (row, need) in self.injection([bus], stage, error_pct).items():
                flow = f"{axis} flow"
                self.bounds[flow, bus, stage] = None, None
                row |= {(flow, on["to"], stage): -1 for on in lines if on["from"] == bus}
                self.rows.append((row | {(flow, bus, stage): 1}, need))
                voltage[flow, bus, stage] = line["r_ohm" if axis == "p" else "x_ohm"]
            self.rows.append((voltage, 0))

    def least(self, owners, band, caps=None):
        """The least sum of these owners' costs, or None if there is no solution."""

        def vector(row):
            return np.array([row.get(name, 0.0) for name in self.bounds])

        return linprog(
            sum(vector(self.cost[owner]) for owner in owners),
            [vector(self.cost[owner]) for owner in caps] if caps else None,
            [cap + 1e-9 for cap in caps.values()] if caps else None,
            [vector(row) for row, _ in self.rows],
            [value for _, value in self.rows],
            list((self.bounds | band).values()),
        ).fun

    def revenue(self, owner):
        loads = self.keys["grid"]["loads"]
        return 0.3 * sum(load["p_kw"] for load in loads if self.owner[load["bus"]] == owner)

    def game(self):
        best = {owner: self.least([owner], {}) for owner in list(self.terms)[1:]}
        if (own := self.least(["DNO"], self.band, best)) is None:
            return None
        return [self.revenue(owner) - cost for owner, cost in ({"DNO": own} | best).items()]

    def central(self):
        cost = self.least(self.terms, self.band)
        return cost and sum(map(self.revenue, self.terms)) - cost


def profits(keys, kind, method="lp"):
    try:
        return study(keys, method).planner.plan(kind)[0].expected_profit()
    except InfeasibleError:
        return None


SEEDS = range(24)


@pytest.mark.parametrize("seed", SEEDS)
def test_both_methods_and_the_central_plan_find_the_papers_optimum(seed):
    keys = random_scenario(seed)
    game, central = Paper(keys).game(), Paper(keys).central()
    for method in ("lp", "milp"):
        assert profits(keys, "stochastic", method) == approx(game, abs=1e-3)
    ours = profits(keys, "centralised")
    assert (None if ours is None else ours.sum()) == approx(central, abs=1e-3)


def test_those_grids_cover_each_way_that_the_band_can_matter():
    seen = set()
    for seed in SEEDS:
        paper = Paper(random_scenario(seed))
        central, unbound = paper.least(paper.terms, paper.band), paper.least(paper.terms, {})
        if central is None:
            seen.add("no plan")
        elif paper.game() is None:
            seen.add("only a central plan")
        else:
            seen.add("binds" if central > unbound + 0.01 else "slack")
    assert seen == {"no plan", "only a central plan", "binds", "slack"}
