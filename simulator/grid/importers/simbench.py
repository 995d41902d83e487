"""SimBench's grids: a folder of its CSV tables, or a code that the simbench package looks up.

Both become pandapower's tables, with the meanings that SimBench's own converter gives them.
"""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from protocols.errors import InputError, suggest
from protocols.files.table import Table, read_table
from simulator.grid.importers import simbench_series
from simulator.grid.importers.csv_folder import says_total
from simulator.grid.importers.pandapower_net import convert
from simulator.grid.importers.pandapower_tables import Element, Net
from simulator.grid.model import MAX_ELEMENTS, Grid

PREFIX = "simbench:"

# For each table, SimBench's columns under pandapower's names. All but _TEXTS hold numbers.
_INJECTION = "node:bus type profile calc_type sR:sn_mva"
_COLUMNS = {
    "Node": "type vmR:vn_kv vmSetp:vm_pu vaSetp:va_degree",
    "Line": "nodeA:from_bus nodeB:to_bus type length:length_km",
    "LineType": "r:r_ohm_per_km x:x_ohm_per_km b iMax",
    "DCLineType": "",
    "Switch": "nodeA:bus nodeB:element cond:closed",
    "Transformer": "nodeHV:hv_bus nodeLV:lv_bus type tappos:tap_pos autoTap",
    "TransformerType": "sR:sn_mva vmHV:vn_hv_kv vmLV:vn_lv_kv va0:shift_degree vmImp:vk_percent "
    "pCu pFe:pfe_kw iNoLoad:i0_percent tapside:tap_side dVm:tap_step_percent "
    "tapNeutr:tap_neutral tapMin:tap_min tapMax:tap_max",
    "Transformer3W": "",
    "Load": "node:bus profile pLoad:p_mw qLoad:q_mvar",
    "Storage": "node:bus profile pStor:p_mw qStor:q_mvar",
    "Shunt": "node:bus p0:p_mw q0:q_mvar vmR:vn_kv Step:step",
    "RES": f"{_INJECTION} pRES:p_mw qRES:q_mvar",
    "PowerPlant": f"{_INJECTION} pPP:p_mw qPP:q_mvar",
    "ExternalNet": "node:bus calc_type pExtNet:p_mw qExtNet:q_mvar pWardShunt:pz_mw "
    "qWardShunt:qz_mvar rXWard:r_ohm xXWard:x_ohm vmXWard",
}
_NODES = ("bus", "element", "from_bus", "to_bus", "hv_bus", "lv_bus")
_TEXTS = (*_NODES, "name", "type", "profile", "calc_type", "tap_side")
_BY_CALC_TYPE = {"vavm": "ext_grid", "pvm": "gen", "pq": "sgen", "ward": "ward", "xward": "xward"}
_BRANCH_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}


def is_simbench_folder(folder: Path) -> bool:
    files = _files(folder)
    return "node" in files and not files.keys() & {"lines", "transformers"}


def read_simbench_folder(folder: Path) -> Grid:
    files = _files(folder)
    series = {
        table: partial(simbench_series.from_csv, files[name.lower()])
        for table, name in simbench_series.FILES.items()
        if name.lower() in files
    }
    return convert(_Folder(folder, files), series)


@lru_cache(maxsize=1)  # a sweep loads its scenario once for each run
def read_simbench_code(code: str) -> Grid:
    try:
        import pandapower  # type: ignore[import-untyped,unused-ignore]
        import simbench  # type: ignore[import-untyped,unused-ignore]
    except ImportError:
        raise InputError(
            f"{PREFIX}{code} needs SimBench's data; run: pip install simbench"
        ) from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"SimBench has no grid '{code}'; {suggest(code, codes)}")
    net, path = simbench.get_simbench_net(code), Path(PREFIX + code)
    frames = {
        table: {"columns": frame.columns, "data": frame.to_numpy()}
        for table, frame in net.pop("profiles").items()
    }
    series = {
        table: partial(simbench_series.from_frame, path, frame.copy)
        for table, frame in frames.items()
    }
    return convert(Net(path, pandapower.to_json(net)), series)


def _files(folder: Path) -> dict[str, Path]:
    try:
        return {p.stem.lower(): p for p in sorted(folder.iterdir()) if p.suffix.lower() == ".csv"}
    except OSError as error:
        raise InputError(f"{folder}: cannot read it: {error.strerror}") from None


class _Folder(Net):
    """Elements keep their ids as their names."""

    def __init__(self, folder: Path, files: dict[str, Path]) -> None:
        self.path, self.entries = folder, {}
        rows = {name: _read(name, files.get(name.lower())) for name in _COLUMNS}
        for item in rows["Transformer3W"]:
            raise item.unsupported("a transformer with three windings", "convert it by csv2pp")
        nodes = _by_id(rows["Node"])
        tables: dict[str, list[Element]] = {
            "line": list(_lines(rows)),
            "trafo": list(_transformers(rows)),
            "switch": [
                _with(item, et="b", closed=item.number("closed")) for item in rows["Switch"]
            ],
            "load": rows["Load"],
            "storage": rows["Storage"],
            "shunt": rows["Shunt"],
        }
        for item in (*rows["ExternalNet"], *rows["PowerPlant"], *rows["RES"]):
            table, unit = _machine(item, _look_up(item, "bus", nodes, "Node.csv"))
            tables.setdefault(table, []).append(unit)
        self._tables = {"bus": list(nodes.values())} | {
            table: [
                replace(_placed(item, nodes), table=table, index=str(index))
                for index, item in enumerate(items)
            ]
            for table, items in tables.items()
        }
        self._fold_auxiliary_nodes()

    def elements(self, table: str) -> list[Element]:
        return self._tables.get(table, [])

    def _fold_auxiliary_nodes(self) -> None:
        """A node that only joins a switch to the end of a branch is no bus of its own."""
        tables = self._tables
        uses = Counter(
            item.cells[key]
            for items in tables.values()
            for item in items
            for key in _NODES
            if key in item.cells
        )
        auxiliary = {
            int(bus.index) for bus in tables["bus"] if _letters(bus.text("type")) == "auxiliary"
        }
        ends = {
            item.cells[key]: (item, key)
            for table, keys in _BRANCH_ENDS.items()
            for item in tables[table]
            for key in keys
        }
        folded = set()
        for switch in tables["switch"]:
            bus, node = sorted(
                (switch.cells[key] for key in _NODES[:2]), key=auxiliary.__contains__
            )
            if node in auxiliary and bus not in auxiliary and node in ends and uses[node] == 2:
                branch, key = ends[node]
                branch.cells[key] = bus
                switch.cells.update(bus=bus, element=int(branch.index), et=branch.table[0])
                folded.add(str(node))
        tables["bus"] = [bus for bus in tables["bus"] if bus.index not in folded]


def _read(name: str, path: Path | None) -> list[Element]:
    if path is None:
        return []
    pairs = [pair.split(":") for pair in ("id:name", *_COLUMNS[name].split())]
    headings = {pair[-1]: pair[0] for pair in pairs}
    table = read_table(path, ["id"], max_rows=MAX_ELEMENTS)
    table.column("id")
    if not any("," in cell for row in table.rows for cell in row):
        table.decimal = "."  # as SimBench writes it, so 1.025 needs no question
    places = {_letters(heading): at for at, heading in enumerate(table.headings)}
    columns = {
        key: places[_letters(old)] for key, old in headings.items() if _letters(old) in places
    }
    for key in (
        key for key in headings if key in (*_NODES, "closed", "calc_type") and key not in columns
    ):
        raise table.error(None, None, f"column '{headings[key]}' is missing; add it")
    elements = []
    for row, texts in enumerate(table.rows):
        if _is_total(table, row, [at for key, at in columns.items() if key in _TEXTS]):
            continue
        cells = {
            key: table.number(row, at) if key not in _TEXTS else _text(texts[at])
            for key, at in columns.items()
        }
        place = f"row {table.lines[row]}"
        if cells["name"] is None:
            raise table.error(row, columns["name"], "is empty; give each row an id")
        elements.append(Element(path, "bus", str(row), cells, str(cells["name"]), place, headings))
    return elements


def _is_total(table: Table, row: int, texts: list[int]) -> bool:
    """A spreadsheet's sum has its label, and nothing else in the columns of text."""
    return sum(bool(table.rows[row][at]) for at in texts) <= 1 and says_total(table, row)


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).lower()))


def _text(cell: str) -> str | None:
    return None if cell in ("", "NULL") else cell.replace("\u00a0", " ")


def _with(item: Element, **cells: Any) -> Element:
    return replace(item, cells=item.cells | cells)


def _by_id(items: list[Element]) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for item in items:
        if found.setdefault(item.key, item) is not item:
            raise item.error("its id is used twice; give each row its own")
    return found


def _look_up(item: Element, column: str, known: dict[str, Element], file: str) -> Element:
    name = item.text(column)
    if name not in known:
        message = f"{item.heading(column)} is '{name:.60}', which {file} lacks"
        raise item.error(f"{message}; {suggest(name, known)}")
    return known[name]


def _placed(item: Element, nodes: dict[str, Element]) -> Element:
    keys = (key for key in _NODES if key in item.cells)
    return _with(item, **{key: int(_look_up(item, key, nodes, "Node.csv").index) for key in keys})


def _lines(rows: dict[str, list[Element]]) -> Iterator[Element]:
    types, direct = _by_id(rows["LineType"]), _by_id(rows["DCLineType"])
    for item in rows["Line"]:
        if item.text("type") in direct:
            raise item.unsupported("a DC line", "remove the row")
        kind = _look_up(item, "type", types, "LineType.csv")
        yield _with(
            item,
            r_ohm_per_km=kind.number("r_ohm_per_km"),
            x_ohm_per_km=kind.number("x_ohm_per_km"),
            c_nf_per_km=kind.number("b", 0) * 1e3 / (math.tau * 50),
            max_i_ka=kind.number("iMax", 0) / 1e3,
        )


def _transformers(rows: dict[str, list[Element]]) -> Iterator[Element]:
    types = _by_id(rows["TransformerType"])
    for item in rows["Transformer"]:
        kind = _look_up(item, "type", types, "TransformerType.csv")
        for column in ("vn_hv_kv", "vn_lv_kv", "vk_percent"):
            kind.positive(column)
        yield _with(
            item,
            **(kind.cells | item.cells | {"tap_side": kind.text("tap_side").lower()}),
            vkr_percent=kind.number("pCu") / kind.positive("sn_mva") / 10,
            tap_changer_type=None,  # as SimBench's converter leaves it
        )


def _machine(item: Element, node: Element) -> tuple[str, Element]:
    """Its table, and the row with the voltage that its node asks for."""
    kind = item.text("calc_type").lower()
    kind = {"slack": "vavm", "vmva": "vavm", "pv": "pvm", "vmp": "pvm"}.get(kind, kind)
    if kind not in _BY_CALC_TYPE:
        raise item.error(f"calc_type is '{kind:.20}'; {suggest(kind, _BY_CALC_TYPE)}")
    vm_pu = node.positive("vm_pu") if kind in ("vavm", "pvm") else item.cells.get("vmXWard")
    ward = {"ps_mw": item.cells.get("p_mw"), "qs_mvar": item.cells.get("q_mvar")}
    return _BY_CALC_TYPE[kind], _with(
        item, vm_pu=vm_pu, va_degree=node.number("va_degree", 0), **ward
    )
