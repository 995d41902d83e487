"""A 400 V feeder of 75 homes on five chains, after Srikantha and Kundur.

The paper gives the substation's voltage and the limit. The lines, loads and capacities are
assumed (see docs/laws/population.md).
"""

import math
from typing import Any

CHAIN_BUSES = (7, 7, 7, 6, 6)
HOMES_ON_A_CHAIN = 15
_KVAR_PER_KW = math.tan(math.acos(0.95))


def five_chains(*, first_chain_kw: float, others_kw: float, load_kw: float) -> dict[str, Any]:
    lines, inverters = [], []
    for chain, length in enumerate(CHAIN_BUSES, start=1):
        buses = ["substation", *(f"c{chain}b{place}" for place in range(1, length + 1))]
        lines += [
            {"from": buses[place], "to": buses[place + 1], "r_ohm": 0.064, "x_ohm": 0.016}
            for place in range(length)
        ]
        inverters += [
            {
                "name": f"c{chain}h{home + 1}",
                "bus": buses[home % length + 1],
                "rating_kva": first_chain_kw if chain == 1 else others_kw,
                "energy": "fuel",  # always available, and idle until it is dispatched
                "meter": True,
                "load_kw": load_kw,
                "load_kvar": round(load_kw * _KVAR_PER_KW, 6),
            }
            for home in range(HOMES_ON_A_CHAIN)
        ]
    baseline = {"kind": "population", "method": "sub-gradient"}
    return {
        "format": 1,
        "grid": {
            "nominal_voltage_v": 400,
            "source": {"bus": "substation", "voltage_pu": 1.03},
            "lines": lines,
        },
        "voltage_band_pu": [0.9, 1.1],
        "duration_s": 90,
        "law": {"kind": "population"},
        "laws": {
            "sub-gradient": {**baseline, "price_step": 0.005},
            "sub-gradient-tuned": {**baseline, "price_step": 0.025},
        },
        "inverters": inverters,
    }
