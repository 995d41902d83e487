"""An input file of power-grid-model as a Grid. Buses and other elements are named by their ids."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from protocols.errors import InputError
from simulator.grid.importers import pgm_transformers
from simulator.grid.importers.pandapower_tables import Element
from simulator.grid.model import (
    MAX_ELEMENTS,
    PHASES,
    Bus,
    Generator,
    Grid,
    Line,
    Load,
    Phase,
    Shunt,
    Source,
    Transformer,
    rated_current_a,
    some_names,
)

_SUPPORTED = {"node", "line", "link", "generic_branch", "source", "shunt", "voltage_regulator"}
_SUPPORTED |= {"transformer", "three_winding_transformer", "transformer_tap_regulator"}
_SUPPORTED |= {"sym_load", "sym_gen", "asym_load", "asym_gen"}
_STATUSES = ("status", "from_status", "to_status")
_EXPONENTS: dict[float, Literal[0, 1, 2]] = {0: 0, 1: 2, 2: 1}  # power, impedance, current
_OMEGA = math.tau * 50  # the file has no frequency, and this is the library's default
_DEFAULT_SK_VA, _DEFAULT_RX = 1e10, 0.1
_NEGLIGIBLE_DROP_PU = 1e-5
_SAVE_AGAIN = "save the input data with power_grid_model.utils.json_serialize_to_file"


def is_pgm(top: Any) -> bool:
    """With the header of today's format, or as the bare tables of the first one."""
    return isinstance(top, dict) and ({"type", "data"} <= top.keys() or "node" in top)


def read_pgm(path: Path, top: dict[str, Any]) -> Grid:
    if top.get("type", "input") != "input" or top.get("is_batch"):
        raise InputError(f"{path}: it holds {top.get('type')!r:.30} data, no grid; {_SAVE_AGAIN}")
    tables = _tables(path, top.get("data", top), top.get("attributes") or {})
    unsupported = [
        item.label
        for table, items in tables.items()
        if table not in _SUPPORTED and not table.endswith(("_sensor", "fault"))
        for item in items
        if any(item.cells.get(key) for key in _STATUSES) or not item.cells.keys() & _STATUSES
    ]
    if unsupported:
        cure = "replace each with supported components, or set its status to 0"
        raise InputError(f"{path}: not supported: {some_names(unsupported, 20)}; {cure}")
    if not tables["node"]:
        raise InputError(f"{path}: it has no nodes; {_SAVE_AGAIN}")
    return _Converter(tables).grid()


def _tables(path: Path, data: Any, attributes: Any) -> defaultdict[str, list[Element]]:
    tables: defaultdict[str, list[Element]] = defaultdict(list)
    ids = set()
    try:
        for table, rows in data.items():
            if len(rows) > MAX_ELEMENTS:
                raise InputError(f"{path}: {table}: past the limit of {MAX_ELEMENTS:,} rows")
            for row in rows:
                pairs = (
                    row.items()
                    if isinstance(row, dict)
                    else zip(attributes[table], row, strict=True)
                )
                cells: dict[str, Any] = {
                    key: None if value != value else value for key, value in pairs
                }
                number = str(int(cells["id"]))
                tables[table].append(item := Element(path, table, number, cells, number))
                if number in ids:
                    raise item.error("its id is used twice; give each component its own")
                ids.add(number)
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
        raise InputError(f"{path}: a table is damaged, or a row has no id; {_SAVE_AGAIN}") from None
    return tables


class _Converter:
    def __init__(self, tables: defaultdict[str, list[Element]]) -> None:
        self.tables = tables
        self.buses = {node.key: Bus(node.key, node.positive("u_rated")) for node in tables["node"]}
        self.remarks: defaultdict[str, list[str]] = defaultdict(list)

    def grid(self) -> Grid:
        branches = [*self._lines(), *self._transformers()]
        injections = list(self._injections())
        carried_va = sum(math.hypot(item.p_w, item.q_var) for item in injections)
        sources = []
        for item, bus in self._active("source"):
            if (line := self._source_impedance(item, bus, carried_va)) is not None:
                branches.append(line)
            angle_deg = math.degrees(item.number("u_ref_angle", 0))
            sources.append(
                Source(line.from_bus if line else bus.name, item.positive("u_ref"), angle_deg)
            )
        return Grid(
            buses=tuple(self.buses.values()),
            lines=tuple(item for item in branches if isinstance(item, Line)),
            transformers=tuple(item for item in branches if isinstance(item, Transformer)),
            loads=tuple(item for item in injections if isinstance(item, Load)),
            generators=tuple(item for item in injections if isinstance(item, Generator)),
            shunts=tuple(
                Shunt(item.key, bus.name, item.number("g1"), item.number("b1"))
                for item, bus in self._active("shunt")
            ),
            sources=tuple(sources),
            notes=tuple(f"{some_names(of, 3)}: {remark}" for remark, of in self.remarks.items()),
        )

    def _bus(self, item: Element, column: str) -> Bus:
        if (name := item.reference(column)) not in self.buses:
            raise item.error(f"{column} is {name}, and there is no such node; correct it")
        return self.buses[name]

    def _active(self, table: str) -> Iterator[tuple[Element, Bus]]:
        return (
            (i, self._bus(i, "node")) for i in self.tables[table] if i.flag("status", default=True)
        )

    def _ends(self, item: Element) -> tuple[Bus, Bus]:
        return self._bus(item, "from_node"), self._bus(item, "to_node")

    def _lines(self) -> Iterator[Line | Transformer]:
        for item in self.tables["line"]:
            one, other = self._ends(item)
            if not math.isclose(one.nominal_voltage_v, other.nominal_voltage_v):
                raise item.error("its nodes differ in u_rated; correct one, or use a transformer")
            b_siemens, has_zero = _OMEGA * item.number("c1", 0), item.has("r0") and item.has("x0")
            yield Line(
                *(item.key, one.name, other.name, item.number("r1"), item.number("x1")),
                g_siemens=b_siemens * item.number("tan1", 0),
                b_siemens=b_siemens,
                r0_ohm=item.number("r0") if has_zero else None,
                x0_ohm=item.number("x0") if has_zero else None,
                b0_siemens=_OMEGA * item.number("c0") if item.has("c0") else None,
                max_current_a=_rating(item, "i_n"),
                **pgm_transformers.switching(item, one, other),
            )
        for item in self.tables["link"]:
            one, other = self._ends(item)
            kind = Line if one.nominal_voltage_v == other.nominal_voltage_v else Transformer
            state = pgm_transformers.switching(item, one, other)
            yield kind(item.key, one.name, other.name, 0.0, 0.0, **state)
        for item in self.tables["generic_branch"]:
            one, other = self._ends(item)
            rating_va = _rating(item, "sn")
            yield Transformer(
                *(item.key, one.name, other.name, item.number("r1"), item.number("x1")),
                g_siemens=item.number("g1", 0),
                b_siemens=item.number("b1", 0),
                ratio=item.positive("k", 1),
                shift_deg=math.degrees(item.number("theta", 0)),
                max_current_a=rating_va and rated_current_a(rating_va, other.nominal_voltage_v),
                max_from_current_a=rating_va and rated_current_a(rating_va, one.nominal_voltage_v),
                **pgm_transformers.switching(item, one, other),
            )

    def _transformers(self) -> Iterator[Transformer]:
        regulators = self._regulators("transformer_tap_regulator")
        for item in self.tables["transformer"]:
            control = regulators.get(item.key)
            yield from pgm_transformers.arms(item, self._ends(item), None, control, self.remarks)
        for item in self.tables["three_winding_transformer"]:
            ends = tuple(self._bus(item, f"node_{side}") for side in (1, 2, 3))
            star = self.buses[f"star{item.key}"] = Bus(f"star{item.key}", ends[0].nominal_voltage_v)
            self.remarks["the star point is an extra bus, named star and the id"].append(item.label)
            yield from pgm_transformers.arms(
                item, ends, star, regulators.get(item.key), self.remarks
            )

    def _regulators(self, table: str) -> dict[str, Element]:
        active = (item for item in self.tables[table] if item.flag("status", default=True))
        return {item.reference("regulated_object"): item for item in active}

    def _injections(self) -> Iterator[Load | Generator]:
        holding = self._regulators("voltage_regulator")
        for table in ("sym_load", "asym_load", "sym_gen", "asym_gen"):
            for item, bus in self._active(table):
                if (exponent := _EXPONENTS.get(item.number("type", 0))) is None:
                    raise item.error("type must be 0, 1 or 2")
                held_pu = holding[item.key].positive("u_ref") if item.key in holding else None
                for phase, p_w, q_var in _powers(item):
                    name = item.key + (phase or "")
                    if table.endswith("load"):
                        yield Load(name, bus.name, p_w, q_var, phase, exponent)
                    elif exponent:  # only a load can follow its voltage
                        yield Load(name, bus.name, -p_w, -q_var, phase, exponent, fixed=True)
                    else:
                        yield Generator(name, bus.name, p_w, q_var, None, phase, held_pu)

    def _source_impedance(self, item: Element, bus: Bus, carried_va: float) -> Line | None:
        """From an extra bus with the ideal voltage, unless the source is as good as ideal."""
        sk_va = _DEFAULT_SK_VA if not item.has("sk") else _rating(item, "sk") or math.inf
        if (not item.has("sk") and carried_va / sk_va < _NEGLIGIBLE_DROP_PU) or sk_va == math.inf:
            return None
        inner = Bus(f"source{item.key}", bus.nominal_voltage_v)
        self.buses[inner.name] = inner
        remark = "its impedance is a line from an extra bus, named source and the id"
        self.remarks[remark].append(item.label)
        z = complex(item.number("rx_ratio", _DEFAULT_RX), 1)
        z *= bus.nominal_voltage_v**2 / sk_va / abs(z)
        z0 = z * item.positive("z01_ratio", 1)
        return Line(
            inner.name, inner.name, bus.name, z.real, z.imag, r0_ohm=z0.real, x0_ohm=z0.imag
        )


def _rating(item: Element, column: str) -> float | None:
    """None where the file has none, or writes 0, "inf" or a huge figure for that."""
    value = item.cells.get(column)
    if value == "inf" or (isinstance(value, int | float) and not 0 < value <= 1e12):
        return None
    return item.number(column) if item.has(column) else None


def _powers(item: Element) -> list[tuple[Phase | None, float, float]]:
    keys = "p_specified", "q_specified"
    if item.table.startswith("sym"):
        return [(None, item.number(keys[0]), item.number(keys[1]))]
    values = [item.cells.get(key) for key in keys]
    if not all(isinstance(each, list) and len(each) == 3 for each in values):
        raise item.error("p_specified and q_specified need a value for each of the three phases")
    parts = [replace(item, cells={key: item.cells[key][at] for key in keys}) for at in range(3)]
    powers = [(part.number(keys[0]), part.number(keys[1])) for part in parts]
    return [(phase, *power) for phase, power in zip(PHASES, powers, strict=True) if any(power)]
