"""Each user's place on the feeder, and the utility's contracts."""

from typing import Any

from controller.laws import Derived, Feeder
from controller.laws.bargaining.settings import (
    BargainingPlan,
    BargainingSettings,
    Contract,
    Market,
    UtilitySettings,
)
from protocols.errors import FieldError


def derive(plan: BargainingPlan, feeder: Feeder) -> Derived:
    if feeder.current != "ac":
        raise FieldError("a DC grid has no reactive power to bargain over; use dc-game")
    for node in feeder.nodes:
        if not (node.is_meter or node.has_meter):
            raise FieldError(f"'{node.name}' cannot read its site's demand; give it meter: true")
    chosen: dict[str, Any] = {key: getattr(plan, key) for key in plan.__struct_fields__}
    market = {key: chosen.pop(key) for key in Market.__struct_fields__}
    grid = feeder.sensitivities()
    volts = {bus.name: bus.nominal_voltage_v for bus in feeder.buses}
    nodes, contracts = {}, {}
    for row, node in enumerate(feeder.nodes):
        if node.measures_source:
            continue
        nominal_v = volts[node.bus]
        r_ohm, x_ohm = (
            round(max(float(per_watt[row, row]) * nominal_v**2, 0.0), 6)
            for per_watt in (grid.r_nodes, grid.x_nodes)
        )
        nodes[node.name] = BargainingSettings(r_ohm=r_ohm, x_ohm=x_ohm, **chosen)
        contracts[node.name] = Contract(
            r_ohm=r_ohm,
            x_ohm=x_ohm,
            nominal_voltage_v=nominal_v,
            rating_kva=node.envelope.rating_va / 1e3,
        )
    return Derived(nodes, UtilitySettings(contracts=contracts, **market))
