"""A pandapower network as a Grid, with the meanings that `runpp` gives its tables by default."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from msgspec.structs import replace

from protocols.errors import InputError
from simulator.grid.importers import pandapower_transformers as transformers
from simulator.grid.importers.pandapower_tables import Element, Net
from simulator.grid.importers.per_unit import per_unit_branch
from simulator.grid.model import (
    PHASES,
    Bus,
    Generator,
    Grid,
    Line,
    Load,
    Names,
    Phase,
    Shunt,
    Source,
    Transformer,
    some_names,
)

Branch = Line | Transformer

_SUPPORTED = {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen"}
_SUPPORTED |= {"load", "motor", "storage", "ward", "shunt", "asymmetric_load", "asymmetric_sgen"}
_NOT_IN_A_POWER_FLOW = {"measurement", "protection"}
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_R_OVER_X = 2.0
_NO_LIMIT_KA = 100.0  # converted cases fill the column with figures such as 99999


def read_pandapower(path: Path) -> Grid:
    net = Net(path)
    _refuse_unsupported(net)
    return _Converter(net).grid()


def _refuse_unsupported(net: Net) -> None:
    """Judged by its columns, so that an element from a later pandapower is refused too."""
    found = [
        item.label
        for table in net.table_names()
        if table not in _SUPPORTED | _NOT_IN_A_POWER_FLOW and not table.startswith(("res_", "_"))
        if any(column in ("in_service", "bus", "from_bus") for column in net.columns(table))
        for item in net.elements(table)
        if item.in_service
    ]
    if found:
        raise InputError(
            f"{net.path}: not supported: {some_names(found, 20)}; replace each with supported "
            "elements, or set its in_service to False"
        )


class _Converter:
    def __init__(self, net: Net) -> None:
        self.net = net
        self.frequency_hz = net.setting("f_hz", 50.0)
        buses = net.elements("bus")
        self.buses = {bus.index: Bus(bus.index, bus.positive("vn_kv") * 1e3) for bus in buses}
        self.out_of_service = {bus.index for bus in buses if not bus.in_service}
        self.switches = net.elements("switch")
        self.open_ends = self._open_ends()
        self.names = Names()
        self.remarks: dict[str, list[str]] = defaultdict(list)  # to the elements that they concern

    def grid(self) -> Grid:
        branches = [*self._lines(), *self._couplers(), *self._impedances(), *self._transformers()]
        loads, shunts = tuple(self._loads()), tuple(self._shunts())
        generators = tuple(self._generators())
        notes = [f"{some_names(labels, 3)}: {remark}" for remark, labels in self.remarks.items()]
        if isinstance(options := self.net.entries.get("user_pf_options"), dict) and options:
            notes.append(f"the file's power flow options are not applied: {some_names(options)}")
        return Grid(
            buses=tuple(self.buses.values()),
            lines=tuple(item for item in branches if isinstance(item, Line)),
            transformers=tuple(item for item in branches if isinstance(item, Transformer)),
            loads=loads,
            generators=generators,
            shunts=shunts,
            sources=tuple(self._sources()),
            frequency_hz=self.frequency_hz,
            notes=tuple(notes),
        )

    def _bus(self, item: Element, column: str = "bus") -> Bus:
        index = item.reference(column)
        if index not in self.buses:
            raise item.error(f"{column} is {index}, and there is no such bus; correct it")
        return self.buses[index]

    def _active(self, table: str) -> Iterator[tuple[Element, Bus]]:
        for item in self.net.elements(table):
            if item.in_service and (bus := self._bus(item)).name not in self.out_of_service:
                yield item, bus

    def _name(self, item: Element, one: Bus, other: Bus) -> str:
        return self.names.unique(item.text("name") or f"{one.name}-{other.name}")

    def _open_ends(self) -> set[tuple[str, str]]:
        """Each branch and bus that an open switch parts."""
        ends = set()
        for switch in self.switches:
            kind = switch.text("et")
            if kind not in ("b", *_SWITCHED_TABLES):
                raise switch.unsupported(f"et {kind!r:.20}", "use b, l, t or t3")
            if kind != "b" and not switch.flag("closed", default=True):
                branch = _SWITCHED_TABLES[kind] + switch.reference("element")
                ends.add((branch, self._bus(switch).name))
        return ends

    def _switched(self, item: Element, branch: Branch) -> Branch:
        """A branch that is open at one end is still charged from the other."""
        ends = {branch.from_bus, branch.to_bus}
        if not item.in_service or (item.table != "line" and ends & self.out_of_service):
            return replace(branch, in_service=False)
        live = [bus for bus in ends - self.out_of_service if (item.key, bus) not in self.open_ends]
        if len(live) == len(ends):
            return branch
        return replace(branch, in_service=False, live_end=live[0] if live else None)

    def _lines(self) -> Iterator[Branch]:
        for item in self.net.elements("line"):
            ends = self._bus(item, "from_bus"), self._bus(item, "to_bus")
            length_km, parallel = item.number("length_km"), item.positive("parallel", 1)
            if length_km < 0:
                raise item.error(f"length_km must not be negative, got {length_km:g}")
            series_km, shunt_km = length_km / parallel, length_km * parallel
            siemens_per_nf = math.tau * self.frequency_hz * 1e-9
            z = complex(item.number("r_ohm_per_km"), item.number("x_ohm_per_km")) * series_km
            g = item.number("g_us_per_km", 0) * 1e-6 * shunt_km
            b = item.number("c_nf_per_km", 0) * siemens_per_nf * shunt_km
            # On this base one ohm at the from bus is one per unit.
            base_va = ends[0].nominal_voltage_v ** 2
            name = self._name(item, *ends)
            rating_va = _current_rating_va(item, "max_i_ka", ends[0])
            line = per_unit_branch(
                name,
                ends,
                z,
                complex(g, b),
                base_va=base_va,
                in_service=True,
                rating_va=rating_va and rating_va * parallel * (item.number("df", 1) or 1),
            )
            if isinstance(line, Line) and item.has("r0_ohm_per_km") and item.has("x0_ohm_per_km"):
                line = replace(
                    line,
                    r0_ohm=item.number("r0_ohm_per_km") * series_km,
                    x0_ohm=item.number("x0_ohm_per_km") * series_km,
                    b0_siemens=item.number("c0_nf_per_km", 0) * siemens_per_nf * shunt_km,
                )
            yield self._switched(item, line)

    def _couplers(self) -> Iterator[Branch]:
        for item in self.switches:
            if item.text("et") == "b":
                ends = self._bus(item), self._bus(item, "element")
                z = item.number("z_ohm", 0) * complex(_SWITCH_R_OVER_X, 1)
                branch = per_unit_branch(
                    self._name(item, *ends),
                    ends,
                    z / math.hypot(_SWITCH_R_OVER_X, 1),
                    0,
                    base_va=ends[0].nominal_voltage_v ** 2,
                    in_service=item.flag("closed", default=True),
                    rating_va=_current_rating_va(item, "in_ka", ends[0]),
                )
                yield self._switched(item, branch)

    def _impedances(self) -> Iterator[Branch]:
        for item in self.net.elements("impedance"):
            z, z_back, y, y_back = (
                complex(item.number(f"{real}_pu", 0), item.number(f"{imaginary}_pu", 0))
                for real, imaginary in (("rft", "xft"), ("rtf", "xtf"), ("gf", "bf"), ("gt", "bt"))
            )
            if item.in_service and (z != z_back or y != y_back):
                raise item.unsupported("an impedance that differs by direction", "make both equal")
            ends = self._bus(item, "from_bus"), self._bus(item, "to_bus")
            name, base_va = self._name(item, *ends), item.positive("sn_mva") * 1e6
            yield self._switched(
                item, per_unit_branch(name, ends, z, 2 * y, base_va=base_va, in_service=True)
            )

    def _transformers(self) -> Iterator[Branch]:
        for item in (*self.net.elements("trafo"), *self.net.elements("trafo3w")):
            hv, lv = self._bus(item, "hv_bus"), self._bus(item, "lv_bus")
            name, remarks = self._name(item, hv, lv), transformers.assumptions(item)
            if item.table == "trafo":
                arms = [transformers.two_winding(item, name, hv, lv)]
            elif item.in_service:
                star = self.buses[item.key] = Bus(f"star{item.index}", hv.nominal_voltage_v)
                ends = {side: self._bus(item, f"{side}_bus") for side in transformers.SIDES}
                arms = transformers.three_winding(item, name, star, ends)
                remarks.append("the star point is an extra bus, named star and the index")
            else:
                continue
            for remark in remarks if item.in_service else ():
                self.remarks[remark].append(item.label)
            yield from (self._switched(item, arm) for arm in arms)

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
            self.remarks["storage keeps the power that the file gives it"].append(item.label)
            yield Load(item.key, bus.name, power.real, power.imag, fixed=True)
        for item, bus in self._active("ward"):
            power = _power(item, "ps_mw", "qs_mvar")
            yield Load(item.key, bus.name, power.real, power.imag, fixed=True)

    def _generators(self) -> Iterator[Generator]:
        for item, bus in self._active("sgen"):
            power = _power(item)
            yield Generator(item.key, bus.name, power.real, power.imag, _rating_va(item))
        for item, bus in self._active("asymmetric_sgen"):
            parts, rating_va = _by_phase(item), _rating_va(item)
            for phase, power in parts:
                share_va = rating_va and rating_va / len(parts)
                yield Generator(item.key + phase, bus.name, power.real, power.imag, share_va, phase)
        for item, bus in self._active("gen"):
            if not item.flag("slack"):
                p_w, voltage_pu = _power(item).real, item.positive("vm_pu")
                yield Generator(item.key, bus.name, p_w, 0.0, _rating_va(item), None, voltage_pu)

    def _shunts(self) -> Iterator[Shunt]:
        for item, bus in self._active("shunt"):
            if item.flag("step_dependency_table"):
                raise item.unsupported("a shunt with a table of steps", "give it equal steps")
            rated_v = item.positive("vn_kv", bus.nominal_voltage_v / 1e3) * 1e3
            y = _power(item).conjugate() * item.number("step", 1) / rated_v**2
            yield Shunt(item.key, bus.name, y.real, y.imag)
        for item, bus in self._active("ward"):
            y = _power(item, "pz_mw", "qz_mvar").conjugate() / bus.nominal_voltage_v**2
            yield Shunt(item.key, bus.name, y.real, y.imag)

    def _sources(self) -> Iterator[Source]:
        for item, bus in (*self._active("ext_grid"), *self._active("gen")):
            if item.table == "ext_grid" or item.flag("slack"):
                yield Source(bus.name, item.positive("vm_pu"), item.number("va_degree", 0))


def _power(item: Element, p: str = "p_mw", q: str = "q_mvar") -> complex:
    return complex(item.number(p), item.number(q, 0)) * 1e6 * item.number("scaling", 1)


def _rating_va(item: Element) -> float | None:
    rating_va = item.number("sn_mva", 0) * 1e6
    return rating_va if rating_va > 0 else None


def _current_rating_va(item: Element, column: str, bus: Bus) -> float | None:
    current_ka = item.cells.get(column)
    if not isinstance(current_ka, int | float) or not 0 < current_ka < _NO_LIMIT_KA:
        return None
    return math.sqrt(3) * 1e3 * current_ka * bus.nominal_voltage_v


def _by_phase(item: Element) -> list[tuple[Phase, complex]]:
    if item.text("type") == "delta":
        raise item.unsupported("a delta connection", "give its wye equivalent")
    powers = [(phase, _power(item, f"p_{phase}_mw", f"q_{phase}_mvar")) for phase in PHASES]
    return [(phase, power) for phase, power in powers if power]


def _voltage_dependent_parts(item: Element, bus: Bus) -> Iterator[Load]:
    """A load's shares of constant impedance, constant current and constant power."""
    whole = rest = _power(item)
    exponents: dict[str, Literal[1, 2]] = {"z": 2, "i": 1}
    for kind, exponent in exponents.items():
        both = item.number(f"const_{kind}_percent", 0)  # pandapower 2
        p_w = whole.real * item.number(f"const_{kind}_p_percent", both) / 100
        q_var = whole.imag * item.number(f"const_{kind}_q_percent", both) / 100
        if p_w or q_var:
            rest -= complex(p_w, q_var)
            yield Load(item.key + kind, bus.name, p_w, q_var, voltage_exponent=exponent)
    yield Load(item.key, bus.name, rest.real, rest.imag)
