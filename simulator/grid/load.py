"""A scenario's `grid:` value, in any of its forms, to a Grid."""

from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from protocols.errors import InputError, suggest
from protocols.files.document import Document
from protocols.files.typed import Place, Section
from simulator.grid.importers import simbench
from simulator.grid.importers.csv_folder import read_csv_folder
from simulator.grid.importers.matpower import read_matpower
from simulator.grid.importers.pandapower_net import read_pandapower
from simulator.grid.importers.pandapower_tables import read_json
from simulator.grid.importers.pgm_json import is_pgm, read_pgm
from simulator.grid.inline import InlineGrid, build_grid
from simulator.grid.model import MAX_BUSES, MAX_ELEMENTS, MAX_HOLDING, Grid, Source, some_names

__all__ = ["InlineGrid", "builtin_grids", "load_grid"]

_FORMAT = 1
_BUILTIN = Path(__file__).parent / "builtin"
_CURES = {
    ".csv": "name the folder that holds the tables",
    ".p": "a pickle can run code, so save the network with pandapower.to_json",
    ".msgpack": "save the input data with power_grid_model.utils.json_serialize_to_file",
    ".zip": "unpack it, and name the folder that holds the tables",
}


class _GridFile(Section, frozen=True):
    grid: InlineGrid
    format: int = _FORMAT


def builtin_grids() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.yaml"))


def load_grid(document: Document, at: Place = ("grid",)) -> Grid:
    """The grid at `at`: a built-in name, a path relative to the file, or an inline mapping."""
    value: str | InlineGrid = document.convert(str | InlineGrid, at)  # type: ignore[arg-type]
    if isinstance(value, InlineGrid):
        with document.checking(*at):
            grid = build_grid(value)
    else:
        grid = _read_named(document, at, value)
    return checked_grid(document, at, grid, value if isinstance(value, str) else None)


def checked_grid(document: Document, at: Place, grid: Grid, name: str | None) -> Grid:
    """`grid` with its notes, if it keeps the rules that hold for every format."""
    if problem := _find_problem(grid):
        raise document.error(at, f"{name}: {problem}" if name else problem)
    sources = {source.bus: source for source in grid.sources}
    notes = (*grid.notes, *_holding_notes(grid), *_island_notes(grid))
    return replace(grid, sources=tuple(sources.values()), notes=notes)


def _read_yaml(path: Path) -> Grid:
    document = Document.read(path)
    document.require_format(_FORMAT)
    with document.checking("grid"):
        return build_grid(document.convert(_GridFile).grid)


def _read_json(path: Path) -> Grid:
    top = read_json(path)
    return read_pgm(path, top) if is_pgm(top) else read_pandapower(path, top or {})


_READERS: dict[str, Callable[[Path], Grid]] = {
    ".json": _read_json,
    ".mat": read_matpower,
    ".m": read_matpower,
    ".yaml": _read_yaml,
    ".yml": _read_yaml,
}


def _read_named(document: Document, at: Place, name: str) -> Grid:
    if name in builtin_grids():
        return _read_yaml(_BUILTIN / f"{name}.yaml")
    if name.startswith(simbench.PREFIX):
        try:
            return simbench.read_simbench_code(name.removeprefix(simbench.PREFIX).strip())
        except InputError as error:
            raise document.error(at, str(error)) from None
    try:
        path = document.resolve(name)
        is_folder, is_file = path.is_dir(), path.is_file()
    except (OSError, RuntimeError) as error:
        raise document.error(at, f"cannot open {name!r:.80}: {error}") from None
    suffix = path.suffix.lower()
    if is_folder:
        is_simbench = simbench.is_simbench_folder(path)
        return simbench.read_simbench_folder(path) if is_simbench else read_csv_folder(path)
    if is_file and suffix in _READERS:
        return _READERS[suffix](path)
    if is_file:
        cure = _CURES.get(
            suffix, "use a .dss, .json, .m, .mat or .yaml file, or a folder of CSV tables"
        )
        raise document.error(at, f"cannot read {path.name} as a grid; {cure}")
    if suffix or len(Path(name).parts) > 1:
        raise document.error(at, f"there is no file {path}; paths are relative to this file")
    cure = suggest(name, builtin_grids())
    raise document.error(at, f"'{name}' is no folder or built-in grid; {cure}")


def _find_problem(grid: Grid) -> str | None:
    """What no format allows."""
    for kind in ("buses", "lines", "transformers", "loads", "generators", "shunts"):
        count, limit = len(getattr(grid, kind)), MAX_BUSES if kind == "buses" else MAX_ELEMENTS
        if count > limit:
            return f"{count:,} {kind} is past the limit of {limit:,}; study a part of the grid"
    if sum(unit.voltage_pu is not None for unit in grid.generators) > MAX_HOLDING:
        return f"past the limit of {MAX_HOLDING} generators that hold a voltage; study a part of it"
    if not grid.sources:
        return "no source is in service; add an ext_grid (pandapower) or a bus of type 3 (MATPOWER)"
    for branch in grid.branches:
        if branch.from_bus == branch.to_bus:
            return f"both ends of '{branch.name}' are bus {branch.to_bus}; change one"
    first_bus = grid.switched_together(source.bus for source in grid.sources)
    seen: dict[str, Source] = {}
    for source in grid.sources:
        other = seen.setdefault(first_bus[source.bus], source)
        if (source.voltage_pu, source.angle_deg) != (other.voltage_pu, other.angle_deg):
            return (
                f"the sources at buses {other.bus} and {source.bus} differ in voltage, with no "
                "impedance between them; make them equal, or keep one"
            )
    return None


def _holding_notes(grid: Grid) -> list[str]:
    names = [unit.name for unit in grid.generators if unit.voltage_pu is not None]
    return [f"{some_names(names, 3)}: voltage is held with no limit on Q"] if names else []


def _island_notes(grid: Grid) -> list[str]:
    energised = grid.energised_buses()
    dead = [bus.name for bus in grid.buses if bus.name not in energised]
    if not dead:
        return []
    load_kw = sum(load.p_w for load in grid.loads if load.bus not in energised) / 1e3
    buses = f"{'bus' if len(dead) == 1 else 'buses'} {some_names(dead)}"
    return [f"island: no source reaches {buses}; {load_kw:g} kW of load there is not supplied"]
