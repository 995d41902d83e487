"""Scenarios for the schedule's tests."""

import re
from copy import deepcopy
from functools import cache

import pytest
import yaml

from protocols.errors import InputError
from simulator.scenario import load_scenario
from simulator.schedule import Study
from testkit.scenarios import built_in, saved, scenario_of
from testkit.support import ROOT

PAGE = ROOT / "docs/laws/schedule.md"
PENALTY = {"shortage_per_kwh": 1.0, "surplus_per_kwh": 0.25}
# All four renewables of microgrids-53 err together by 200 kW.
THREE = [
    {"probability": 0.25, "error_pct": -25},
    {"probability": 0.5, "error_pct": 0},
    {"probability": 0.25, "error_pct": 25},
]

_built_in = cache(built_in)


def microgrids(law=None, **keys):
    base = deepcopy(_built_in("microgrids-53"))
    return {**base, "law": base["law"] | (law or {}), **keys}


def hamlet(law=None, **keys):
    """A farm with a generator and a roof at the end of a line. Each kW moves it by 0.001 p.u."""
    line = {"r_ohm": 0.08, "x_ohm": 0.04}
    return {
        "grid": {
            "nominal_voltage_v": 400,
            "source": {"bus": "0"},
            "lines": [{"from": "0", "to": "1", **line}, {"from": "1", "to": "2", **line}],
            "loads": [{"bus": "1", "p_kw": 10}, {"bus": "2", "p_kw": 40}],
        },
        "inverters": [
            {"name": "gen", "bus": "2", "energy": "fuel", "rating_kva": 40, "available_kw": 30},
            {"name": "roof", "bus": "2", "rating_kva": 40, "available_kw": 20},
        ],
        "law": {
            "kind": "schedule",
            "microgrids": {"farm": {"buses": ["2"]}},
            "errors": THREE,
            **(law or {}),
        },
        **keys,
    }


def battery(**keys):
    given = {"capacity_kwh": 10, "power_kw": 8, "efficiency": 0.9, **keys}
    return {"name": "store", "bus": "2", "rating_kva": 10, "battery": given}


def with_forecast(keys, text, folder):
    """The path of a scenario with this forecast."""
    (folder / "forecast.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    law = {"forecast": "forecast.csv", **keys["law"]}
    return saved({**keys, "law": law}, folder / "hamlet.yaml")


def village(folder):
    """The manual's example, saved as a reader would."""
    blocks = dict(re.findall(r"```(yaml|csv)\n(.*?)```", PAGE.read_text(), re.DOTALL))
    (folder / "forecast.csv").write_text(blocks["csv"])
    return yaml.safe_load(blocks["yaml"])


def study(source, method=None):
    """Of plain values, or of a path."""
    return Study(scenario_of(source) if isinstance(source, dict) else load_scenario(source), method)


def plans(source, method=None):
    return study(source, method).document()["plans"]


def refusal(source, method=None):
    with pytest.raises(InputError) as caught:
        plans(source, method)
    return str(caught.value)


def column(plan, key, name):
    """A unit's or an owner's kW, period by period."""
    return [period[key][name] / 1e3 for period in plan["periods"]]
