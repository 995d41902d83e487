"""A scenario's `grid:` value, in any of its forms, to a Grid."""

from pathlib import Path

from msgspec.structs import replace

from protocols.errors import suggest
from protocols.files.document import Document
from protocols.files.typed import Place
from simulator.grid.inline import InlineGrid, build_grid
from simulator.grid.model import MAX_BUSES, Grid, some_names

__all__ = ["InlineGrid", "builtin_grids", "load_grid"]

_BUILTIN = Path(__file__).parent / "builtin"


def builtin_grids() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.yaml"))


def load_grid(document: Document, at: Place = ("grid",)) -> Grid:
    """The grid at `at`: a built-in name, a path relative to the file, or an inline mapping."""
    grid = _read(document, at)
    if len(grid.buses) > MAX_BUSES:
        raise document.error(at, f"{len(grid.buses):,} buses is past the limit of {MAX_BUSES:,}")
    return replace(grid, notes=(*grid.notes, *_island_notes(grid)))


def _read(document: Document, at: Place) -> Grid:
    value: str | InlineGrid = document.convert(str | InlineGrid, at)  # type: ignore[arg-type]
    if isinstance(value, InlineGrid):
        with document.checking(*at):
            return build_grid(value)
    if value in builtin_grids():
        return _read(Document.read(_BUILTIN / f"{value}.yaml"), ("grid",))
    raise document.error(at, suggest(value, builtin_grids()))


def _island_notes(grid: Grid) -> list[str]:
    energised = grid.energised_buses()
    dead = [bus.name for bus in grid.buses if bus.name not in energised]
    if not dead:
        return []
    load_kw = sum(load.p_w for load in grid.loads if load.bus not in energised) / 1e3
    buses = f"{'bus' if len(dead) == 1 else 'buses'} {some_names(dead)}"
    return [f"island: no source reaches {buses}; {load_kw:g} kW of load there is not supplied"]
