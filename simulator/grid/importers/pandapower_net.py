"""A pandapower network as a Grid, with the meanings that `runpp` gives its tables by default."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from protocols.errors import InputError
from simulator.grid.importers import pandapower_transformers as transformers
from simulator.grid.importers import simbench_series
from simulator.grid.importers.pandapower_injections import Injections
from simulator.grid.importers.pandapower_tables import Element, Net
from simulator.grid.importers.pandapower_taps import Taps
from simulator.grid.importers.per_unit import per_unit_branch
from simulator.grid.model import (
    PHASES,
    Bus,
    Grid,
    Injection,
    Line,
    Names,
    Transformer,
    some_names,
)

Branch = Line | Transformer

_SUPPORTED = {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen"}
_SUPPORTED |= {"load", "motor", "storage", "ward", "shunt", "asymmetric_load", "asymmetric_sgen"}
_SUPPORTED |= {"xward", "controller"}
_PARTS = ("", *PHASES, "z", "i")  # a row may become an element for each phase, or voltage exponent
_NOT_IN_A_POWER_FLOW = {"measurement", "protection"}
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_R_OVER_X = 2.0
_NO_LIMIT_KA = 100.0  # converted cases fill the column with figures such as 99999


def read_pandapower(path: Path, content: Any = None) -> Grid:
    """`content` is what the file holds, if the caller has parsed it already."""
    net = Net(path, content)
    series = {
        table: partial(simbench_series.from_frame, path, partial(net.unpack, table, entry))
        for table, entry in net.profile_tables().items()
    }
    return convert(net, series)


def convert(net: Net, series: Mapping[str, simbench_series.SeriesTable]) -> Grid:
    _refuse_unsupported(net)
    read = partial(simbench_series.read_own_series, net.path, series) if series else None
    return replace(_Converter(net).grid(), read_profiles=read)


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


class _Converter(Injections):
    def __init__(self, net: Net) -> None:
        self.frequency_hz = net.setting("f_hz", 50.0)
        super().__init__(net)
        self.switches = net.elements("switch")
        self.open_ends = self._open_ends()
        self.names = Names()

    def grid(self) -> Grid:
        branches = [*self._lines(), *self._couplers(), *self._impedances(), *self._transformers()]
        branches += self._xward_lines()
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
            aliases={
                "bus": self._aliases("bus", self.buses.values()),
                "load": self._aliases("load asymmetric_load motor", loads),
                "generator": self._aliases("sgen asymmetric_sgen gen", generators),
            },
        )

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
        key = item.table + item.index
        live = [bus for bus in ends - self.out_of_service if (key, bus) not in self.open_ends]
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
        taps = Taps(self.net, self.remarks)
        for item in (*self.net.elements("trafo"), *self.net.elements("trafo3w")):
            sides = ("hv", "lv") if item.table == "trafo" else transformers.SIDES
            ends = {side: self._bus(item, f"{side}_bus") for side in sides}
            name, remarks = self._name(item, ends["hv"], ends["lv"]), transformers.assumptions(item)
            star = None
            if item.table == "trafo3w":
                if not item.in_service:
                    continue
                star = Bus(f"star{item.index}", ends["hv"].nominal_voltage_v)
                self.buses[item.key] = star
                remarks.append("the star point is an extra bus, named star and the index")
            build = partial(_arms, name=name, star=star, ends=ends)
            arms = taps.arms(item, build, {side: bus.name for side, bus in ends.items()})
            if (item.flag("autoTap") or item.flag("oltc")) and not any(a.regulator for a in arms):
                remarks.append("the tap stays where it is; tap_changers makes it regulate")
            for remark in remarks if item.in_service else ():
                self.remarks[remark].append(item.label)
            yield from (self._switched(item, arm) for arm in arms)
        for label in taps.unused():
            self.remarks["it is ignored: its transformer is not in service"].append(label)

    def _aliases(
        self, tables: str, elements: Iterable[Bus | Injection]
    ) -> dict[str, tuple[str, ...]]:
        """The names in the file, each with the elements that came from the rows of that name."""
        made = {element.name for element in elements}
        found: defaultdict[str, list[str]] = defaultdict(list)
        for item in (item for table in tables.split() for item in self.net.elements(table)):
            if item.text("name") and not item.own_name:
                key = item.index if item.table == "bus" else item.key
                found[item.text("name")] += (key + part for part in _PARTS if key + part in made)
        return {name: tuple(keys) for name, keys in found.items() if keys}


def _arms(item: Element, name: str, star: Bus | None, ends: dict[str, Bus]) -> list[Transformer]:
    if star is None:
        return [transformers.two_winding(item, name, ends["hv"], ends["lv"])]
    return transformers.three_winding(item, name, star, ends)


def _current_rating_va(item: Element, column: str, bus: Bus) -> float | None:
    current_ka = item.cells.get(column)
    if not isinstance(current_ka, int | float) or not 0 < current_ka < _NO_LIMIT_KA:
        return None
    return math.sqrt(3) * 1e3 * current_ka * bus.nominal_voltage_v
