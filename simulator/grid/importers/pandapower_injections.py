"""What a pandapower network has at its buses: loads, generators, shunts and sources."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Literal

from msgspec.structs import replace

from simulator.grid.energy import energy_of
from simulator.grid.importers.pandapower_tables import Element, Net
from simulator.grid.importers.pandapower_taps import Characteristics
from simulator.grid.model import PHASES, Bus, Generator, Line, Load, Phase, Shunt, Source


class Injections:
    def __init__(self, net: Net) -> None:
        self.net = net
        rows = net.elements("bus")
        self.buses = {
            row.index: Bus(row.own_name or row.index, row.positive("vn_kv") * 1e3) for row in rows
        }
        self.out_of_service = {self.buses[row.index].name for row in rows if not row.in_service}
        self.remarks: defaultdict[str, list[str]] = defaultdict(list)  # to whom each concerns

    def _bus(self, item: Element, column: str = "bus") -> Bus:
        index = item.reference(column)
        if index not in self.buses:
            raise item.error(f"{column} is {index}, and there is no such bus; correct it")
        return self.buses[index]

    def _active(self, table: str) -> Iterator[tuple[Element, Bus]]:
        for item in self.net.elements(table):
            if item.in_service and (bus := self._bus(item)).name not in self.out_of_service:
                yield item, bus

    def _loads(self) -> Iterator[Load]:
        for item, bus in self._active("load"):
            yield from _voltage_dependent_parts(item, bus)
        for item, bus in self._active("asymmetric_load"):
            for phase, power in _by_phase(item):
                yield Load(item.key + phase, bus.name, power.real, power.imag, phase)
        for item, bus in self._active("motor"):
            p_w = item.number("pn_mech_mw") * 1e6 * item.number("scaling", 1)
            p_w *= item.number("loading_percent", 100) / item.positive("efficiency_percent", 100)
            if (cos_phi := item.positive("cos_phi")) > 1:
                raise item.error(f"cos_phi must be at most 1, got {cos_phi:g}")
            yield Load(item.key, bus.name, p_w, abs(p_w) * math.tan(math.acos(cos_phi)))
        for item, bus in self._active("storage"):
            power = _power(item)
            self.remarks["storage is not controlled: its power is as the file gives it"].append(
                item.label
            )
            profile = _profile(item, "storage")
            yield Load(item.key, bus.name, power.real, power.imag, fixed=True, profile=profile)
        for item, bus in self._wards():
            power = _power(item, "ps_mw", "qs_mvar")
            yield Load(item.key, bus.name, power.real, power.imag, fixed=True)

    def _generators(self) -> Iterator[Generator]:
        for item, bus in self._active("sgen"):
            power = _power(item)
            yield _described(Generator(item.key, bus.name, power.real, power.imag), item)
        for item, bus in self._active("asymmetric_sgen"):
            parts = _by_phase(item, scaled=False)
            for phase, installed in parts:
                power = installed * item.number("scaling", 1)
                unit = Generator(item.key + phase, bus.name, power.real, power.imag, phase=phase)
                yield _described(unit, item, f"p_{phase}_mw", len(parts))
        for item, bus in self._active("gen"):
            if not item.flag("slack"):
                p_w, voltage_pu = _power(item).real, item.positive("vm_pu")
                yield _described(Generator(item.key, bus.name, p_w, voltage_pu=voltage_pu), item)
        for item, _ in self._active("xward"):
            yield Generator(item.key, item.key, 0.0, voltage_pu=item.positive("vm_pu"))

    def _wards(self) -> list[tuple[Element, Bus]]:
        return [*self._active("ward"), *self._active("xward")]

    def _xward_lines(self) -> Iterator[Line]:
        """An extended ward holds a voltage behind an impedance."""
        for item, bus in self._active("xward"):
            self.buses[f"xward{item.index}"] = Bus(item.key, bus.nominal_voltage_v)
            self.remarks["its inner voltage is an extra bus, named like it"].append(item.label)
            yield Line(item.key, bus.name, item.key, item.number("r_ohm"), item.number("x_ohm"))

    def _shunts(self) -> Iterator[Shunt]:
        characteristics = Characteristics(self.net, "shunt_characteristic_table")
        for item, bus in self._active("shunt"):
            steps = item.number("step", 1)
            if item.flag("step_dependency_table"):
                item, steps = characteristics.apply(item, steps), 1.0
            rated_v = item.positive("vn_kv", bus.nominal_voltage_v / 1e3) * 1e3
            y = _power(item).conjugate() * steps / rated_v**2
            yield Shunt(item.key, bus.name, y.real, y.imag)
        for item, bus in self._wards():
            y = _power(item, "pz_mw", "qz_mvar").conjugate() / bus.nominal_voltage_v**2
            yield Shunt(item.key, bus.name, y.real, y.imag)

    def _sources(self) -> Iterator[Source]:
        for item, bus in (*self._active("ext_grid"), *self._active("gen")):
            if item.table == "ext_grid" or item.flag("slack"):
                yield Source(bus.name, item.positive("vm_pu"), item.number("va_degree", 0))


def _power(item: Element, p: str = "p_mw", q: str = "q_mvar", scaled: bool = True) -> complex:
    scaling = item.number("scaling", 1) if scaled else 1.0
    return complex(item.number(p), item.number(q, 0)) * 1e6 * scaling


def _profile(item: Element, kind: str, suffix: str = "") -> str | None:
    """As simbench_series names it."""
    return f"{kind}/{item.text('profile')}{suffix}" if item.text("profile") else None


def _described(unit: Generator, item: Element, p: str = "p_mw", parts: int = 1) -> Generator:
    rating_va = item.number("sn_mva", 0) * 1e6 / parts
    return replace(
        unit,
        rating_va=rating_va if rating_va > 0 else None,
        energy=energy_of(item.text("type"), item.text("name")),
        installed_w=None if item.number("scaling", 1) == 1 else item.number(p) * 1e6,
        profile=_profile(item, "generator"),
    )


def _by_phase(item: Element, scaled: bool = True) -> list[tuple[Phase, complex]]:
    if item.text("type") == "delta":
        raise item.unsupported("a delta connection", "give its wye equivalent")
    powers = [(phase, _power(item, f"p_{phase}_mw", f"q_{phase}_mvar", scaled)) for phase in PHASES]
    return [(phase, power) for phase, power in powers if power]


def _voltage_dependent_parts(item: Element, bus: Bus) -> Iterator[Load]:
    """A load's shares of constant impedance, constant current and constant power."""
    whole = rest = _power(item)
    p_profile, q_profile = _profile(item, "load", "_pload"), _profile(item, "load", "_qload")
    load = partial(Load, profile=p_profile, q_profile=q_profile)
    exponents: dict[str, Literal[1, 2]] = {"z": 2, "i": 1}
    for kind, exponent in exponents.items():
        both = item.number(f"const_{kind}_percent", 0)  # pandapower 2
        p_w = whole.real * item.number(f"const_{kind}_p_percent", both) / 100
        q_var = whole.imag * item.number(f"const_{kind}_q_percent", both) / 100
        if p_w or q_var:
            rest -= complex(p_w, q_var)
            yield load(item.key + kind, bus.name, p_w, q_var, voltage_exponent=exponent)
    yield load(item.key, bus.name, rest.real, rest.imag)
