"""A scenario as `provision` and `check` read it: with `model: learn`, it needs no grid."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from simulator.scenario.gridless import ASSUMED_VOLTAGE_V, is_gridless, stand_ins
from simulator.scenario.load import Scenario, load_scenario, open_scenario
from simulator.scenario.nameplate import lacks_rating


def load_site(name: str | Path, *, law: str | None = None, **changes: Any) -> tuple[Scenario, bool]:
    """Like `load_scenario`. It also says whether the file has a grid of its own."""
    document = open_scenario(str(name), changes.get("seed") or 0)
    if not is_gridless(document, law):
        return load_scenario(name, law=law, **changes), True
    scenario = load_scenario(name, law=law, **stand_ins(document), **changes)
    for index, written in enumerate(document.data["inverters"]):
        inverter = scenario.inverters[index]
        if written.get("rating_kva") is None and lacks_rating(inverter, scenario.file):
            message = f"the device of '{inverter.name}' gives no rating; add rating_kva"
            raise document.error(("inverters", index), message)
    notes = ["there is no grid, so only buses with a node are watched, and no rating is kept"]
    devices = {node.name: node.device for node in scenario.nodes}
    if unsaid := [n for n, each in devices.items() if not getattr(each, "nominal_voltage_v", None)]:
        notes.append(
            f"the nominal voltage of {', '.join(unsaid)} is taken to be {ASSUMED_VOLTAGE_V} V; "
            "if it is not, give the device a nominal_voltage_v"
        )
    return replace(scenario, notes=(*scenario.notes, *notes)), False
