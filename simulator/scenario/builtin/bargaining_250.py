"""The 250-user feeder of Nguyen et al. on a sunny day (see docs/laws/bargaining.md).

The paper gives distributions, not a feeder, so each seed draws another one.
"""

from random import Random
from typing import Any

USERS = 250
RATING_KVA = 2.2


def build(seed: int) -> dict[str, Any]:
    draw = Random(f"bargaining-250/{seed}")

    def between(low: float, high: float) -> float:
        return round(draw.uniform(low, high), 4)

    owners = set(draw.sample(range(1, USERS + 1), USERS // 2))
    lines, inverters, meters = [], [], []
    for number in range(1, USERS + 1):
        span = {"length_km": between(0.2, 0.3), "r_ohm_per_km": 0.33, "x_ohm_per_km": 0.38}
        lines.append({"from": str(number - 1), "to": str(number), **span})
        site = {"bus": str(number), "load_kw": between(1, 3), "load_kvar": between(0, 1.8)}
        if number in owners:
            sun_kw = between(0.75 * RATING_KVA, RATING_KVA)
            unit = {"rating_kva": RATING_KVA, "available_kw": sun_kw, "meter": True}
            inverters.append({"name": f"pv{number}", **site, **unit})
        else:
            meters.append({"name": f"home{number}", **site})
    law = {"kind": "bargaining", "slot_s": 30}
    return {
        "format": 1,
        "grid": {"nominal_voltage_kv": 7.2, "frequency_hz": 60, "source": "0", "lines": lines},
        "voltage_band_pu": [0.9, 1.1],
        "duration_s": 65,
        "law": law,
        "laws": {
            "concurrent": {**law, "protocol": "concurrent"},
            "published": {**law, "formula": "published"},
            "centralised": {**law, "export_p": True, "export_q": True},
        },
        "inverters": inverters,
        "meters": meters,
    }
