"""Scenarios of any size."""

from typing import Any

_HOUSES_IN_A_STREET = 10


def town(houses: int, **keys: Any) -> dict[str, Any]:
    """400 V streets of ten houses with an inverter each, from one stiff busbar."""
    line = {"r_ohm_per_km": 0.44, "x_ohm_per_km": 0.3, "length_km": 0.06}
    numbers = range(1, houses + 1)
    feeding = {n: 0 if n % _HOUSES_IN_A_STREET == 1 else n - 1 for n in numbers}
    return {
        "site": "town",
        "grid": {
            "nominal_voltage_v": 400,
            "source": {"bus": "0", "voltage_pu": 1.02},
            "lines": [{"from": str(feeding[n]), "to": str(n), **line} for n in numbers],
            "loads": [{"bus": str(n), "p_kw": 1.0, "q_kvar": 0.3} for n in numbers],
        },
        "law": {"kind": "consensus"},
        "inverters": [
            {"name": f"pv{n}", "bus": str(n), "rating_kva": 10, "available_kw": 9} for n in numbers
        ],
        **keys,
    }
