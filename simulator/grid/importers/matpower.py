"""A MATPOWER case as a Grid, with the meanings that `runpf` gives its tables by default."""

from dataclasses import dataclass
from pathlib import Path

from protocols.errors import InputError
from simulator.grid.energy import energy_of
from simulator.grid.importers.matfile import read_mat_case
from simulator.grid.importers.matlab import COLUMNS, Matrix, read_case
from simulator.grid.importers.per_unit import per_unit_branch
from simulator.grid.model import (
    MAX_ELEMENTS,
    Bus,
    Generator,
    Grid,
    Line,
    Load,
    Names,
    Shunt,
    Source,
    Transformer,
    some_names,
)

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_LAST_NEEDED = {"bus": "BASE_KV", "gen": "GEN_STATUS", "branch": "BR_STATUS"}
_NOT_IN_A_POWER_FLOW = {"areas", "gencost", "dclinecost", "reserves", "if", "softlims"}
_NOT_IN_A_POWER_FLOW |= {"x", "g", "om", "bus_geo", "gen_is", "A", "l", "u"}  # saved with results
_DC_LINE_STATUS = 2
_ASSUMED_KV = 10.0
_NO_LIMIT_MVA = 9900.0  # older cases write this for "unlimited", and newer ones 0


@dataclass(frozen=True)
class _Row:
    place: str
    cells: dict[str, float]

    def __getitem__(self, column: str) -> float:
        if not abs(self.cells[column]) <= 1e12:
            raise self.error(f"{column} must be a finite number, got {self.cells[column]:g}")
        return self.cells[column]

    def positive(self, column: str, if_zero: float = 0.0) -> float:
        value = self[column] or if_zero
        if value < 1e-6:
            raise self.error(f"{column} must be above 0, got {value:g}")
        return value

    def bus(self, column: str, buses: dict[str, Bus]) -> Bus:
        name = f"{self[column]:.13g}"
        if name not in buses:
            raise self.error(f"{column} is {name}, and there is no such bus; correct it")
        return buses[name]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


def read_matpower(path: Path) -> Grid:
    fields = read_mat_case(path) if path.suffix.lower() == ".mat" else read_case(path)
    for name in ("baseMVA", *COLUMNS):
        if name not in fields or not (fields[name].lines or name in ("gen", "branch")):
            raise InputError(f"{path}: mpc.{name} is missing; a case of format version 2 has it")
    _refuse_unsupported(path, fields)
    base = _Row(
        _place(path, "baseMVA", fields["baseMVA"].lines[0]),
        {"baseMVA": fields["baseMVA"].values[0, 0]},
    )
    rows = _bus_rows(_rows(path, fields, "bus"))
    buses = {name: Bus(name, r.positive("BASE_KV", _ASSUMED_KV) * 1e3) for name, r in rows.items()}
    branches = _branches(_rows(path, fields, "branch"), rows, buses, base.positive("baseMVA") * 1e6)
    fuels = fields["genfuel"].words if "genfuel" in fields else ()
    generators, sources = _machines(_rows(path, fields, "gen"), rows, buses, fuels)
    unrated = [name for name, row in rows.items() if not row["BASE_KV"]]
    assumed = f"baseKV is 0 at bus {some_names(unrated, 3)}, so {_ASSUMED_KV:g} kV is assumed"
    per_mw = {name: 1e6 / bus.nominal_voltage_v**2 for name, bus in buses.items()}
    return Grid(
        buses=tuple(buses.values()),
        lines=tuple(item for item in branches if isinstance(item, Line)),
        transformers=tuple(item for item in branches if isinstance(item, Transformer)),
        loads=tuple(
            Load(f"load{name}", name, row["PD"] * 1e6, row["QD"] * 1e6)
            for name, row in rows.items()
            if row["PD"] or row["QD"]
        ),
        generators=tuple(generators),
        shunts=tuple(
            Shunt(f"shunt{name}", name, row["GS"] * per_mw[name], row["BS"] * per_mw[name])
            for name, row in rows.items()
            if row["GS"] or row["BS"]
        ),
        sources=tuple(sources),
        notes=(assumed,) if unrated else (),
    )


def _place(path: Path, table: str, line: int) -> str:
    return f"{path}: {table}, row {line}" if path.suffix.lower() == ".mat" else f"{path}:{line}"


def _refuse_unsupported(path: Path, fields: dict[str, Matrix]) -> None:
    for name, table in fields.items():
        if name in COLUMNS or name.split(".")[0] in _NOT_IN_A_POWER_FLOW or table.values.size < 2:
            continue
        for line, row in zip(table.lines, table.values, strict=True):
            if name != "dcline" or row[_DC_LINE_STATUS : _DC_LINE_STATUS + 1].any():
                raise InputError(
                    f"{_place(path, name, line)}: mpc.{name} is not supported; remove the table"
                )


def _rows(path: Path, fields: dict[str, Matrix], name: str) -> list[_Row]:
    table, columns = fields[name], COLUMNS[name].split()
    needed = columns.index(_LAST_NEEDED[name]) + 1
    if table.lines and table.values.shape[1] < needed:
        message = f"mpc.{name} needs at least {needed} columns, up to {_LAST_NEEDED[name]}"
        raise InputError(f"{_place(path, name, table.lines[0])}: {message}")
    if len(table.lines) > MAX_ELEMENTS:
        raise InputError(f"{path}: mpc.{name} is past the limit of {MAX_ELEMENTS:,} rows")
    return [
        _Row(_place(path, name, line), dict(zip(columns, values, strict=False)))
        for line, values in zip(table.lines, table.values.tolist(), strict=False)
    ]


def _bus_rows(rows: list[_Row]) -> dict[str, _Row]:
    by_name: dict[str, _Row] = {}
    for row in rows:
        name = f"{row['BUS_I']:.13g}"
        if name in by_name:
            raise row.error(f"bus {name} is listed twice; keep one")
        if row["BUS_TYPE"] not in (_PQ, _PV, _REFERENCE, _ISOLATED):
            raise row.error(f"BUS_TYPE must be 1, 2, 3 or 4, got {row['BUS_TYPE']:g}")
        by_name[name] = row
    return by_name


def _branches(
    rows: list[_Row], bus_rows: dict[str, _Row], buses: dict[str, Bus], base_va: float
) -> list[Line | Transformer]:
    names, branches = Names(), []
    for row in rows:
        ends = row.bus("F_BUS", buses), row.bus("T_BUS", buses)
        rate_mva = row.cells["RATE_A"]
        isolated = any(bus_rows[bus.name]["BUS_TYPE"] == _ISOLATED for bus in ends)
        branches.append(
            per_unit_branch(
                names.unique(f"{ends[0].name}-{ends[1].name}"),
                ends,
                complex(row["BR_R"], row["BR_X"]),
                complex(0, row["BR_B"]),
                base_va=base_va,
                in_service=row["BR_STATUS"] > 0 and not isolated,
                ratio=row.positive("TAP", 1.0),
                shift_deg=row["SHIFT"],
                rating_va=rate_mva * 1e6 if 0 < rate_mva < _NO_LIMIT_MVA else None,
            )
        )
    return branches


def _machines(
    rows: list[_Row], bus_rows: dict[str, _Row], buses: dict[str, Bus], fuels: tuple[str, ...]
) -> tuple[list[Generator], list[Source]]:
    """The generators at a reference bus are its source."""
    names, generators = Names(), []
    source_pu = {}
    for row, fuel in zip(rows, fuels if len(fuels) == len(rows) else [""] * len(rows), strict=True):
        bus = row.bus("GEN_BUS", buses).name
        kind = bus_rows[bus]["BUS_TYPE"]
        if row["GEN_STATUS"] <= 0:
            continue
        if kind == _REFERENCE:
            source_pu[bus] = row.positive("VG")
            continue
        most_w = row.cells.get("PMAX", 0.0) * 1e6
        generators.append(
            Generator(
                names.unique(f"gen{bus}"),
                bus,
                row["PG"] * 1e6,
                row["QG"] * 1e6,
                rating_va=most_w if 0 < most_w < 1e12 else None,
                voltage_pu=row.positive("VG") if kind == _PV else None,
                energy=energy_of(fuel),
            )
        )
    sources = [
        Source(name, source_pu.get(name) or row.positive("VM"), row["VA"])
        for name, row in bus_rows.items()
        if row["BUS_TYPE"] == _REFERENCE
    ]
    return generators, sources
