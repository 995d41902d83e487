"""What a law may know of an OpenDSS feeder, taken from the engine at the start of the run.

A coordinator's file holds all of it, so the coordinator needs neither OpenDSS nor the .dss files.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import Literal, cast

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from controller.laws.network import EARTH, Element, Forecast, Leg, Network, Regulator, Supply
from simulator.grid import sensitivity
from simulator.grid.model import Connection, Grid, Line
from simulator.opendss import wiring
from simulator.opendss.currents import conductor_ratings_a
from simulator.opendss.engine import (
    admittances,
    command,
    each,
    each_branch,
    number,
    terminals,
    text,
)
from simulator.opendss.flow import DssFlow, OpenDss
from simulator.opendss.topology import winding_pairs
from simulator.opendss.wiring import Pair, Port
from simulator.plant.ac import AcPlant
from simulator.plant.spec import Setup

_STEP_W_PER_V = 4.0  # of a bus's nominal voltage: about 1 kW at 230 V, and 30 kW at 7 kV
_REGULATOR_KEYS = (
    *("winding", "tapwinding", "vreg", "band"),
    *("ptratio", "remoteptratio", "ctprim", "r", "x"),
)


def _at_start(setup: Setup, model: Grid) -> tuple[AcPlant, DssFlow]:
    """The model's own plant, with its regulators at rest."""
    known = range(len(model.generators))
    plant = AcPlant(
        replace(
            setup,
            grid=model,
            load_factors=None,
            load_variation_pct=0.0,
            generator_series={at: s for at, s in setup.generator_series.items() if at in known},
            sunlit_generators=tuple(at for at in setup.sunlit_generators if at in known),
        )
    )
    plant.advance(0.0)
    return plant, cast(DssFlow, plant.flow)


def sensitivities(setup: Setup, model: Grid) -> sensitivity.Sensitivities:
    """Between nodes they come from one small step each. Those of buses only tell distances."""
    plant, flow = _at_start(setup, model)
    conditions, count = plant.conditions(0.0), len(flow.ports)

    def voltages_pu(power: NDArray[np.float64]) -> NDArray[np.float64]:
        state = flow.solve(power[0], power[1], **conditions)
        return np.array([sum(own) / len(own) for own in state.connection_voltages_pu])

    slopes = np.zeros((2, count, count))
    with flow.precisely():
        idle_pu = voltages_pu(np.zeros((2, count)))
        for kind, place in np.ndindex(2, count):
            power = np.zeros((2, count))
            power[kind, place] = step = _STEP_W_PER_V * flow.ports[place][0].nominal_v
            slopes[kind, :, place] = (voltages_pu(power) - idle_pu) / step
    balanced = sensitivity.sensitivities(model, [Connection(at.bus) for at in flow.connections])
    return replace(balanced, r_nodes=slopes[0], x_nodes=slopes[1])


def network(setup: Setup, model: Grid) -> Network:
    _, flow = _at_start(setup, model)
    return _Builder(flow, cast(OpenDss, setup.engine)).network(setup.load_scale)


class _Builder:
    def __init__(self, flow: DssFlow, feeder: OpenDss) -> None:
        self._flow, self._feeder, self._dss = flow, feeder, flow.dss
        numbers = flow.readings.numbers
        self._points = {node: point for point, node in enumerate(numbers)}
        self._by_number = {number: point for point, number in enumerate(numbers.values())}
        self._count = len(numbers)
        self._legs: list[Leg] = []
        self._leg_of: dict[Port, int] = {}
        self._elements: list[Element] = []
        self._element_of: dict[str, int] = {}

    def network(self, load_scale: float) -> Network:
        flow = self._flow
        self._legs_of(self._watched(), watched=True)
        self._add_branches()
        supplies = tuple(self._supplies())
        loads = tuple(self._forecasts(load_scale))
        regulators = tuple(self._regulators()) if flow.circuit.has_controls else ()
        nodes = dict(zip(self._feeder.names, map(self._legs_of, flow.ports), strict=True))
        return Network(
            points=self._count,
            legs=tuple(self._legs),
            elements=tuple(self._elements),
            supplies=supplies,
            loads=loads,
            regulators=regulators,
            nodes=nodes,
        )

    def _watched(self) -> Iterator[Port]:
        """No model can tell the voltage to earth of a three-wire bus, even an idle one's."""
        for port in self._flow.readings.live_ports():
            bus = self._flow.circuit.buses[port.bus]
            is_floating = bus.kind == "three-wire" and not port.other
            yield from (
                self._ports(port.bus, wiring.judged_pairs(bus, True)) if is_floating else [port]
            )

    def _legs_of(self, ports: Iterable[Port], watched: bool = False) -> tuple[int, ...]:
        """Ports that no source reaches have none."""
        live = [port for port in ports if (port.bus, port.node) in self._points]
        for port in live:
            if port not in self._leg_of:
                ends = [self._points.get((port.bus, at), EARTH) for at in (port.node, port.other)]
                self._leg_of[port] = len(self._legs)
                leg = Leg(port.bus, port.label, port.nominal_v, ends[0], ends[1], watched)
                self._legs.append(leg)
        return tuple(self._leg_of[port] for port in live)

    def _ports(self, bus: str, pairs: Iterable[Pair]) -> list[Port]:
        return [wiring.port(bus, self._flow.circuit.buses[bus], pair) for pair in pairs]

    def _own_points(self) -> list[int]:
        return [self._by_number.get(at, EARTH) for at in self._dss.CktElement.NodeRef().tolist()]

    def _add(self, element: Element) -> None:
        matrix = admittances(self._dss).ravel()
        values = {
            "g_siemens": tuple(matrix.real.tolist()),
            "b_siemens": tuple(matrix.imag.tolist()),
        }
        self._element_of[self._dss.CktElement.Name().lower()] = len(self._elements)
        self._elements.append(structs.replace(element, **values))

    def _add_branches(self) -> None:
        dss, circuit = self._dss, self._flow.circuit
        branches = {
            circuit.branches[item.name]: item for item in reversed(self._flow.grid.branches)
        }
        for name in each_branch(dss):
            if set(points := tuple(self._own_points())) == {EARTH}:
                continue
            buses = tuple(dict.fromkeys(bus for bus, _ in terminals(dss)))
            if (branch := branches.get(name)) is None:
                self._add(Element(name, "shunt", buses, points, (), ()))
                continue
            kind: Literal["line", "transformer"] = "transformer"
            if isinstance(branch, Line):
                kind = "line"
            rated_a = tuple(conductor_ratings_a(dss, branch.max_currents_a))
            self._add(
                Element(branch.name, kind, buses, points, (), (), rated_a if any(rated_a) else ())
            )

    def _supplies(self) -> Iterator[Supply]:
        """Each source is an ideal voltage, at points of its own, behind its impedance."""
        element = self._dss.CktElement
        for name in each(self._dss, "vsource"):
            count = element.NumConductors()
            drops_v = np.linalg.solve(
                admittances(self._dss)[:count, :count], element.Currents().view(complex)[:count]
            )
            ideal_v = element.Voltages().view(complex)[:count] - drops_v
            behind = range(self._count, self._count + count)
            self._count += count
            points = (*self._own_points()[:count], *behind)
            self._add(
                Element(f"vsource.{name}", "shunt", terminals(self._dss)[0][:1], points, (), ())
            )
            for point, voltage in zip(behind, ideal_v.tolist(), strict=True):
                yield Supply(point, abs(voltage), float(np.angle(voltage, deg=True)))

    def _forecasts(self, load_scale: float) -> Iterator[Forecast]:
        grid, circuit = self._flow.grid, self._flow.circuit
        for load, draw in zip_longest(grid.loads, circuit.loads):
            ports = self._ports(load.bus, draw.pairs) if draw else self._feeder.ports(load)
            scale = 1.0 if load.fixed else load_scale
            if legs := self._legs_of(ports):
                power = scale * load.p_w, scale * load.q_var
                yield Forecast(legs, *power, load.voltage_exponent, load.fixed)
        for unit in grid.generators:
            if legs := self._legs_of(self._ports(unit.bus, circuit.generators[unit.name].pairs)):
                yield Forecast(legs, -unit.p_w, -unit.q_var, fixed=True)

    def _regulators(self) -> Iterator[Regulator]:
        dss = self._dss
        for _ in each(dss, "regcontrol"):
            given = {key: number(dss, key) for key in _REGULATOR_KEYS}
            name, remote, phase = (text(dss, key) for key in ("transformer", "bus", "ptphase"))
            element = next(
                (
                    full
                    for kind in ("transformer", "autotrans")
                    if (full := f"{kind}.{name}") in self._element_of
                ),
                None,
            )
            if element is None:  # no source reaches it
                continue
            dss.Circuit.SetActiveElement(element)
            bus, pairs = winding_pairs(dss)[int(given["winding"]) - 1]
            watched = int(phase) - 1 if phase.isdecimal() else 0
            pairs = pairs[watched : watched + 1] if phase.isdecimal() else pairs
            if remote:
                bus, *nodes = remote.split(".")
                pairs = ((int(nodes[0]), pairs[0][1]),) if len(nodes) == 1 else pairs
            if bus not in self._flow.circuit.buses or not (
                legs := self._legs_of(self._ports(bus, pairs))
            ):
                continue
            per_volt = (
                given["remoteptratio" if remote else "ptratio"] / self._legs[legs[0]].nominal_v
            )
            ohm_per_volt = 0.0 if remote else given["ptratio"] / given["ctprim"]
            conductors = dss.CktElement.NumConductors()
            first = (int(given["tapwinding"]) - 1) * conductors
            tapped = sorted(range(first, first + conductors), key=lambda at: at != first + watched)
            dss.Text.Command(command("edit", element, wdg=int(given["tapwinding"])))
            span_pu = number(dss, "maxtap") - number(dss, "mintap")
            yield Regulator(
                element=self._element_of[element],
                tapped=tuple(tapped),
                step_pu=span_pu / number(dss, "numtaps"),
                legs=legs,
                setpoint_pu=per_volt * given["vreg"],
                dead_band_pu=per_volt * given["band"],
                r_ohm=ohm_per_volt * given["r"],
                x_ohm=ohm_per_volt * given["x"],
            )
