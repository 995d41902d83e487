"""A DC grid as people type it, and its translation to the grid model."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, field, structs

from protocols.errors import FieldError, suggest
from protocols.files.document import Document, Positive
from protocols.files.typed import Section
from simulator.grid.inline import InlineGrid, InlineLine, InlineLoad, Name, Volts, build_grid
from simulator.grid.model import Grid
from simulator.plant.spec import SignedKilo

MAX_BUSES = 1000  # the power flow is dense
_MAX_ELEMENTS = 10 * MAX_BUSES
_RESISTANCE_RANGE_OHM = (1e-6, 1e6)
_FORMAT = 1
_KEY = "dc_grid"
_BUILTIN = Path(__file__).parent / "builtin"


class DcLine(Section, frozen=True):
    """The resistance is that of the loop, out and back."""

    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    r_ohm: float | None = None
    r_ohm_per_km: Positive | None = None
    length_km: Positive | None = None
    name: Name | None = None
    in_service: bool = True

    def __post_init__(self) -> None:
        least_ohm, most_ohm = _RESISTANCE_RANGE_OHM
        if not least_ohm <= (self.as_inline().total("r_ohm") or 0.0) <= most_ohm:
            cure = "make one bus of two that have none between them"
            raise FieldError(f"the resistance must be {least_ohm:g} to {most_ohm:g} ohms; {cure}")

    def as_inline(self) -> InlineLine:
        return InlineLine(**structs.asdict(self), x_ohm=0.0)


class DcLoad(Section, frozen=True):
    bus: Name
    p_kw: SignedKilo  # at any voltage; negative for a source that nobody controls
    name: Name | None = None


class DcGrid(Section, frozen=True):
    nominal_voltage_v: Volts  # pole to pole
    lines: Annotated[tuple[DcLine, ...], Meta(min_length=1, max_length=_MAX_ELEMENTS)]
    loads: Annotated[tuple[DcLoad, ...], Meta(max_length=_MAX_ELEMENTS)] = ()
    buses: tuple[Name, ...] = ()  # default: those that the lines name


class _GridFile(Section, frozen=True):
    dc_grid: DcGrid
    format: int = _FORMAT


def load_dc_grid(document: Document, given: str | DcGrid) -> Grid:
    """From a scenario's `dc_grid`. The grid has no sources: those are the converters."""
    if isinstance(given, str):
        document = Document.read(_path_of(document, given))
        document.require_format(_FORMAT)
        given = document.convert(_GridFile).dc_grid
    inline = InlineGrid(
        nominal_voltage_v=given.nominal_voltage_v,
        buses=given.buses,
        lines=tuple(line.as_inline() for line in given.lines),
        loads=tuple(InlineLoad(**structs.asdict(load)) for load in given.loads),
    )
    with document.checking(_KEY):
        grid = build_grid(inline)
    if len(grid.buses) > MAX_BUSES:
        size = f"{len(grid.buses):,} buses is past the limit of {MAX_BUSES:,}"
        raise document.error((_KEY,), f"{size}; study a part of the grid")
    return structs.replace(grid, sources=(), notes=())


def _path_of(document: Document, name: str) -> Path:
    builtin = {path.stem: path for path in sorted(_BUILTIN.glob("*.yaml"))}
    if name in builtin:
        return builtin[name]
    if not name.lower().endswith((".yaml", ".yml")):
        message = f"'{name}' is no .yaml file or built-in DC grid; {suggest(name, builtin)}"
        raise document.error((_KEY,), message)
    try:
        if (path := document.resolve(name)).is_file():
            return path
    except (OSError, RuntimeError) as error:
        raise document.error((_KEY,), f"cannot open {name!r:.80}: {error}") from None
    raise document.error((_KEY,), f"there is no file {path}; paths are relative to this file")
