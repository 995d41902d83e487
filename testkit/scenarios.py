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


def metered_street(**keys):
    """Houses that use more than their inverters make. Where the sun is strong, Q displaces P."""
    base = street(4, rating_kva=5, span_km=0.15)
    sites = [(3.0, 4.0, 1.0), (4.0, 6.0, 4.0), (5.0, 6.0, 2.0), (4.95, 7.0, 3.0)]
    for inverter, (sun_kw, load_kw, load_kvar) in zip(base["inverters"], sites, strict=True):
        inverter |= {"available_kw": sun_kw, "load_kw": load_kw, "load_kvar": load_kvar}
        inverter["meter"] = True
    meters = [{"name": "shop", "bus": "1"}]
    return {**base, "law": {"kind": "bargaining", "slot_s": 20}, "meters": meters, **keys}


def forked_street(**keys):
    """Six fuelled generators must make 66 kW. The voltage holds back the three on the long line."""
    places = {"far1": 0.2, "far2": 0.3, "far3": 0.4, "near1": 0.02, "near2": 0.03, "near3": 0.04}
    base = street(0)
    base["grid"]["loads"] = [{"bus": "0", "p_kw": 66}]
    for side in ("far", "near"):
        for before, bus in zip(("0", f"{side}1", f"{side}2"), "123", strict=True):
            line = {"r_ohm": places[side + bus], "x_ohm": 0.02}
            base["grid"]["lines"].append({"from": before, "to": side + bus, **line})
    inverters = [{"name": bus, "bus": bus, "rating_kva": 20, "energy": "fuel"} for bus in places]
    meters = [{"name": "substation", "bus": "0", "source": True}]
    return {**base, "law": "population", "inverters": inverters, "meters": meters, **keys}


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
