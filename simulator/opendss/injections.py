"""The loads, generators and inverters in an engine, and how their powers are set."""

from collections.abc import Callable, Sequence

import numpy as np

from simulator.grid.flow import Floats
from simulator.grid.model import Generator, Grid, Load
from simulator.opendss.circuit import Circuit
from simulator.opendss.engine import Dss, command, each, listed, number, text
from simulator.opendss.wiring import Port, terminal

# Outside these voltages OpenDSS turns a constant power into an impedance.
_CONSTANT_POWER = {"model": 1, "vminpu": 0.5, "vmaxpu": 2.0}
# The controls that steer generators: the property that lists them, and the classes that it holds.
_CONTROLLERS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("derlist", ("pvsystem",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "gendispatcher": ("genlist", ("generator",)),
}
PortsOf = Callable[[Load | Generator], list[Port]]


class _Powers:
    """P and Q of some elements of one class. Only those that change are sent to the engine."""

    def __init__(self, interface: Dss, names: Sequence[str]) -> None:
        self._interface = interface
        index = {name: at + 1 for at, name in enumerate(interface.AllNames())} if names else {}
        self._indices = np.array([index[name] for name in names], dtype=np.intp)
        self.held_kw = np.full((2, len(names)), np.nan)

    def set(self, power_kw: Floats) -> None:
        changed = np.flatnonzero((power_kw != self.held_kw).any(axis=0))
        select, set_kw, set_kvar = self._interface.Idx, self._interface.kW, self._interface.kvar
        rows = zip(self._indices[changed].tolist(), *power_kw[:, changed].tolist(), strict=True)
        for index, kw, kvar in rows:
            select(index)
            set_kw(kw)  # this keeps the power factor, so kvar must follow it
            set_kvar(kvar)
        self.held_kw = power_kw


def _in_kw(items: Sequence[Load] | Sequence[Generator]) -> Floats:
    return np.array([[item.p_w / 1e3 for item in items], [item.q_var / 1e3 for item in items]])


class Loads:
    """Those of the file, then those that the scenario adds."""

    def __init__(self, dss: Dss, circuit: Circuit, grid: Grid, ports_of: PortsOf) -> None:
        self._solution = dss.Solution
        names = [draw.name for draw in circuit.loads]
        for name in each(dss, "load"):
            if text(dss, "status") == "exempt":  # from OpenDSS's multiplier, not from our scales
                dss.Text.Command(command("edit", f"load.{name}", status="variable"))
        for load in grid.loads[len(names) :]:
            names.append(f"voltmesh_{len(names)}")
            wiring = terminal(ports_of(load))
            dss.Text.Command(command("new", f"load.{names[-1]}", **wiring, **_CONSTANT_POWER))
        self._powers = _Powers(dss.Loads, names)
        self._nominal_kw = _in_kw(grid.loads)
        self._is_fixed = np.array([load.fixed for load in grid.loads], dtype=bool)

    def scale(self, p_scale: float | Floats, q_scale: float | Floats) -> None:
        if np.ndim(p_scale) == np.ndim(q_scale) == 0 and p_scale == q_scale:
            if self._powers.held_kw is not self._nominal_kw:
                self._powers.set(self._nominal_kw)
            self._solution.LoadMult(float(p_scale))
            return
        self._solution.LoadMult(1.0)
        scales = [np.where(self._is_fixed, 1.0, scale) for scale in (p_scale, q_scale)]
        self._powers.set(self._nominal_kw * scales)


class Generators:
    """Those of the file that no node has taken over, and those that the scenario adds."""

    def __init__(self, dss: Dss, circuit: Circuit, grid: Grid, ports_of: PortsOf) -> None:
        self._dss = dss
        kept = {unit.name for unit in grid.generators}
        _remove(
            dss, {draw.element for name, draw in circuit.generators.items() if name not in kept}
        )
        self.elements: list[str] = []
        self._nominal: list[dict[str, float]] = []  # the properties that a scale multiplies
        for index, unit in enumerate(grid.generators):
            if draw := circuit.generators.get(unit.name):
                element = draw.element
            else:
                element = f"generator.voltmesh_unit_{index}"
                power = {"kw": unit.p_w / 1e3, "kvar": unit.q_var / 1e3}
                _add_generator(dss, element, ports_of(unit), power)
            dss.Circuit.SetActiveElement(element)
            keys = {"pvsystem": ("irradiance",), "generator": ("kw", "kvar"), "storage": ()}
            self.elements.append(element)
            self._nominal.append({key: number(dss, key) for key in keys[element.partition(".")[0]]})
        self._scales = np.ones(len(self.elements))

    def scale(self, scale: float | Floats) -> None:
        if not self.elements:
            return
        dss, scales = self._dss, scale * np.ones(len(self.elements))
        for index in np.flatnonzero(scales != self._scales).tolist():
            kind, _, name = self.elements[index].partition(".")
            values = {key: value * scales[index] for key, value in self._nominal[index].items()}
            if kind == "pvsystem":
                dss.PVsystems.Name(name)
                dss.PVsystems.Irradiance(values["irradiance"])
            elif kind == "generator":
                dss.Generators.Name(name)
                dss.Generators.kW(values["kw"])
                dss.Generators.kvar(values["kvar"])
        self._scales = scales


class Devices:
    """One generator for each inverter or meter. The plant has the inverter's model."""

    def __init__(self, dss: Dss, ports: Sequence[list[Port]]) -> None:
        names = [f"voltmesh_{index}" for index in range(len(ports))]
        for name, own in zip(names, ports, strict=True):
            _add_generator(dss, f"generator.{name}", own, {"kw": 0.0, "kvar": 0.0})
        self.set_kw = _Powers(dss.Generators, names).set


def _add_generator(dss: Dss, element: str, ports: list[Port], power: dict[str, float]) -> None:
    values = terminal(ports) | power | _CONSTANT_POWER
    dss.Text.Command(command("new", element, **values, status="fixed"))


def _remove(dss: Dss, elements: set[str]) -> None:
    """Disable these generators, and take them from the file's own controls."""
    if not elements:
        return
    for controller, (key, kinds) in _CONTROLLERS.items():
        for name in list(each(dss, controller)):
            dss.Circuit.SetActiveElement(f"{controller}.{name}")
            steered = listed(dss, key) or [f"{kind}.{n}" for kind in kinds for n in each(dss, kind)]
            steered = [item if "." in item else f"{kinds[0]}.{item}" for item in steered]
            left = [item for item in steered if item not in elements]
            if key != "derlist":
                left = [item.partition(".")[2] for item in left]
            values = {key: " ".join(left) + " "} if left else {"enabled": "no"}
            if len(left) < len(steered):
                dss.Text.Command(command("edit", f"{controller}.{name}", **values))
    for element in sorted(elements):
        dss.Text.Command(command("disable", element))
