"""Four fifths of the capacity stand on one chain, whose voltage binds before 180 kW are met."""

from typing import Any

from simulator.scenario.builtin._five_chains import five_chains


def build(seed: int) -> dict[str, Any]:
    return five_chains(first_chain_kw=30, others_kw=2, load_kw=2.4)
