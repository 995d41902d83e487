"""The neutral description of a scenario's feeder, and the settings that its law derives from it."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial

from controller.laws import Derived, Feeder
from controller.laws.feeder import FeederBattery, FeederBus, FeederLine, FeederNode
from controller.limits import Envelope, Limits, envelope_of
from protocols.errors import FieldError
from simulator.grid.demand import Demand
from simulator.grid.flow import FlowError
from simulator.grid.model import PHASES, Connection
from simulator.grid.sensitivity import sensitivities
from simulator.scenario import dc, opendss
from simulator.scenario.file import Inverter
from simulator.scenario.load import Scenario
from simulator.scenario.network import network_of
from simulator.scenario.timetable import read_timetable


def derive_settings(scenario: Scenario, epoch_s: float = 0.0, is_real: bool = False) -> Derived:
    choice = scenario.law
    with placing_law_errors(scenario):
        if scenario.is_dc:
            dc.check_law(choice.kind)
        opendss.check_law(scenario.setup, choice.kind)
        return choice.law.derive(choice.settings, describe_feeder(scenario, epoch_s, is_real))


@contextmanager
def placing_law_errors(scenario: Scenario) -> Iterator[None]:
    """Give a FieldError about the law's settings its file and line."""
    try:
        yield
    except FieldError as error:
        at = (*scenario.law_at, *error.at) if scenario.law_at else ()
        message = str(error) if at else f"law {scenario.law.kind}: {error}"
        raise scenario.document.error(at, message) from None


def describe_feeder(scenario: Scenario, epoch_s: float = 0.0, is_real: bool = False) -> Feeder:
    """The forecast is the scenario at its start, before profiles and events."""
    file, grid = scenario.file, scenario.grid
    nodes = [
        FeederNode(
            inverter.name,
            inverter.bus,
            _envelope(scenario, inverter),
            1e3 * min(inverter.available_kw or 0.0, inverter.rating_kva),
            has_meter=bool(inverter.meter),
            energy=inverter.energy,
            battery=_battery(inverter),
            owner=inverter.owner,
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
    places = {node.name: Connection(node.bus, node.phase) for node in scenario.nodes}
    connections = list(places.values())
    phases = [Connection(at.bus, phase) for at in connections if not at.phase for phase in PHASES]
    feeder = Feeder(
        current="dc" if scenario.is_dc else "ac",
        period_s=file.period_s,
        voltage_band_pu=file.voltage_band_pu,
        source_voltage_pu={
            source.bus: file.source_voltage_pu or source.voltage_pu for source in grid.sources
        },
        buses=_buses(scenario),
        lines=tuple(
            FeederLine(line.name, line.from_bus, line.to_bus, line.r_ohm, line.x_ohm)
            for line in grid.lines
            if line.in_service
        ),
        transformers=tuple(
            FeederLine(item.name, item.from_bus, item.to_bus, item.r_ohm, item.x_ohm, item.ratio)
            for item in grid.transformers
            if item.in_service
        ),
        nodes=tuple(nodes),
        sensitivities=dc.no_sensitivities
        if scenario.is_dc
        else cache(lambda: sensitivities(grid, connections)),
        phase_sensitivities=cache(lambda: sensitivities(grid, connections + phases)),
        resolve=scenario.document.resolve,
        read_timetable=partial(read_timetable, scenario),
        seed=file.seed,
        epoch_s=epoch_s,
        is_real=is_real,
        network=None
        if scenario.is_dc
        else partial(network_of, grid, places, file.load_scale, file.source_voltage_pu),
    )
    return opendss.describe(feeder, scenario.setup, grid)


def _buses(scenario: Scenario) -> tuple[FeederBus, ...]:
    grid = scenario.grid
    scaled_va: defaultdict[str, complex] = defaultdict(complex)
    fixed_va: defaultdict[str, complex] = defaultdict(complex)
    for load, load_va in zip(grid.loads, _forecast_va(scenario), strict=True):
        (fixed_va if load.fixed else scaled_va)[load.bus] += load_va
    for generator in grid.generators:
        fixed_va[generator.bus] -= complex(generator.p_w, generator.q_var)
    b_siemens: defaultdict[str, float] = defaultdict(float)
    for shunt in grid.shunts:
        b_siemens[shunt.bus] += shunt.b_siemens
    for line in grid.lines:
        for end in (line.from_bus, line.to_bus):
            b_siemens[end] += line.in_service * line.b_siemens / 2
    return tuple(
        FeederBus(
            bus.name,
            bus.nominal_voltage_v,
            (scaled_va[bus.name] + fixed_va[bus.name]).real,
            (scaled_va[bus.name] + fixed_va[bus.name]).imag,
            fixed_va[bus.name].real,
            fixed_va[bus.name].imag,
            -b_siemens[bus.name] * bus.nominal_voltage_v**2,
        )
        for bus in grid.buses
    )


def _battery(inverter: Inverter) -> FeederBattery | None:
    if (battery := inverter.battery) is None:
        return None
    power_w = 1e3 * (battery.power_kw or inverter.rating_kva)
    return FeederBattery(1e3 * battery.capacity_kwh, power_w, battery.soc_pct, battery.efficiency)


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
