"""The neutral description of a scenario's feeder, and the settings that its law derives from it."""

from collections import defaultdict
from contextlib import suppress
from functools import cache

from controller.laws import Derived, Feeder
from controller.laws.feeder import FeederBus, FeederLine, FeederNode
from controller.limits import Envelope, Limits, envelope_of
from protocols.errors import FieldError
from simulator.grid.demand import Demand
from simulator.grid.flow import FlowError
from simulator.grid.model import PHASES, Connection
from simulator.grid.sensitivity import sensitivities
from simulator.scenario import dc
from simulator.scenario.file import Inverter
from simulator.scenario.load import Scenario


def derive_settings(scenario: Scenario, epoch_s: float = 0.0) -> Derived:
    choice = scenario.law
    try:
        if scenario.is_dc:
            dc.check_law(choice.kind)
        return choice.law.derive(choice.settings, describe_feeder(scenario, epoch_s))
    except FieldError as error:
        at = (*scenario.law_at, *error.at) if scenario.law_at else ()
        message = str(error) if at else f"law {choice.kind}: {error}"
        raise scenario.document.error(at, message) from None


def describe_feeder(scenario: Scenario, epoch_s: float = 0.0) -> Feeder:
    """The forecast is the scenario at its start, before profiles and events."""
    file, grid = scenario.file, scenario.grid
    demand_va: defaultdict[str, complex] = defaultdict(complex)
    for load, load_va in zip(grid.loads, _forecast_va(scenario), strict=True):
        demand_va[load.bus] += load_va
    for generator in grid.generators:
        demand_va[generator.bus] -= complex(generator.p_w, generator.q_var)
    nodes = [
        FeederNode(
            inverter.name,
            inverter.bus,
            _envelope(scenario, inverter),
            1e3 * min(inverter.available_kw or 0.0, inverter.rating_kva),
            has_meter=bool(inverter.meter),
            phase=inverter.phase,
        )
        for inverter in scenario.inverters
    ]
    nodes += [
        FeederNode(
            meter.name,
            meter.bus,
            Envelope(),
            is_meter=True,
            measures_source=meter.source,
            phase=meter.phase,
        )
        for meter in scenario.meters
    ]
    connections = [Connection(node.bus, node.phase) for node in scenario.nodes]
    phases = [Connection(at.bus, phase) for at in connections if not at.phase for phase in PHASES]
    return Feeder(
        current="dc" if scenario.is_dc else "ac",
        period_s=file.period_s,
        voltage_band_pu=file.voltage_band_pu,
        source_voltage_pu={
            source.bus: file.source_voltage_pu or source.voltage_pu for source in grid.sources
        },
        buses=tuple(
            FeederBus(
                bus.name, bus.nominal_voltage_v, demand_va[bus.name].real, demand_va[bus.name].imag
            )
            for bus in grid.buses
        ),
        lines=tuple(
            FeederLine(line.name, line.from_bus, line.to_bus, line.r_ohm, line.x_ohm)
            for line in grid.lines
            if line.in_service
        ),
        nodes=tuple(nodes),
        sensitivities=dc.no_sensitivities
        if scenario.is_dc
        else cache(lambda: sensitivities(grid, connections)),
        phase_sensitivities=cache(lambda: sensitivities(grid, connections + phases)),
        resolve=scenario.document.resolve,
        seed=file.seed,
        epoch_s=epoch_s,
    )


def _forecast_va(scenario: Scenario) -> list[complex]:
    """A load that follows its voltage is taken at the voltage of the start, without control."""
    demand, scale, state = Demand(scenario.grid), scenario.file.load_scale, None
    if demand.follows_voltage:
        with suppress(FlowError):
            plant = scenario.build_plant()
            plant.advance(0.0)
            state = plant.state
    return list(map(complex, *demand.drawn(scale, scale, state)))


def _envelope(scenario: Scenario, inverter: Inverter) -> Envelope:
    given = [keys.limits for keys in (inverter.node, scenario.file.node) if keys and keys.limits]
    limits = given[0] if given and not inverter.in_the_loop else Limits()
    return envelope_of(inverter.device_info(), limits)
