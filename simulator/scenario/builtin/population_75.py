"""75 equal generators meet 112.5 kW of demand, and no voltage comes near the limit."""

from typing import Any

from simulator.scenario.builtin._five_chains import five_chains


def build(seed: int) -> dict[str, Any]:
    return five_chains(first_chain_kw=4, others_kw=4, load_kw=1.5)
