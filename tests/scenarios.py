"""Small scenarios that tests of several kinds start from."""

from pathlib import Path

import yaml

from protocols.files.document import Document
from simulator.bench import Bench
from simulator.scenario import load_scenario, read_scenario


def street(houses=6, *, rating_kva=10, available_kw=7, span_km=0.06, **keys):
    """A 400 V overhead line with an inverter at every house."""
    line = {"r_ohm_per_km": 0.44, "x_ohm_per_km": 0.3, "length_km": span_km}
    numbers = range(1, houses + 1)
    return {
        "site": "street",
        "grid": {
            "nominal_voltage_v": 400,
            "source": {"bus": "0", "voltage_pu": 1.0},
            "lines": [{"from": str(n - 1), "to": str(n), **line} for n in numbers],
            "loads": [{"bus": str(n), "p_kw": 1.0, "q_kvar": 0.3} for n in numbers],
        },
        "law": {"kind": "consensus"},
        "inverters": [
            {
                "name": f"pv{n}",
                "bus": str(n),
                "rating_kva": rating_kva,
                "available_kw": available_kw,
            }
            for n in numbers
        ],
        **keys,
    }


def built_in(name, **keys):
    """A built-in scenario as plain values, to change and save."""
    return {**yaml.safe_load(load_scenario(name).document.path.read_text()), **keys}


def hurried(keys, period_s=0.1):
    """The same dynamics in cycles at a shorter period, for tests that run in real time."""
    node = {**keys.get("node", {}), "limits": {"ramp_pct_per_s": 25 / period_s}}
    return {**keys, "period_s": period_s, "lag_s": period_s, "node": node}


def scenario_of(keys, law=None):
    return read_scenario(Document(keys, Path("test.yaml")), law)


def bench_of(keys, law=None):
    return Bench(scenario_of(keys, law))


def saved(keys, path):
    path.write_text(yaml.safe_dump(keys, sort_keys=False))
    return path
