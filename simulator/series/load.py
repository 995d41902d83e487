"""A scenario's time series value, in any of its forms, to a Series."""

from collections.abc import Callable
from dataclasses import replace

from protocols.errors import suggest
from protocols.files.document import Document
from protocols.files.typed import Place
from simulator.series.days import clear_day, cloudy_day, household_day
from simulator.series.read import Quantity, SeriesSpec, read_series
from simulator.series.series import Series, with_hold_noted

_BUILTIN: dict[Quantity, dict[str, Callable[[int], Series]]] = {
    "sun": {"clear": lambda _seed: clear_day(), "cloudy": cloudy_day},
    "load": {"household": household_day},
}


def load_series(
    document: Document, at: Place, *, quantity: Quantity, seed: int, start_s: float = 0
) -> Series:
    """The time series at `at`: a built-in name, a path or a mapping, entered `start_s` in."""
    value: str | SeriesSpec = document.convert(str | SeriesSpec, at)  # type: ignore[arg-type]
    builtin = _BUILTIN[quantity]
    if isinstance(value, str) and value in builtin:
        return replace(builtin[value](seed), start_s=start_s)
    spec = SeriesSpec(value) if isinstance(value, str) else value
    path = document.resolve(spec.file)
    if not path.is_file():
        if path.suffix:
            raise document.error(at, f"there is no file {path}; paths are relative to this file")
        cure = suggest(spec.file, builtin)
        raise document.error(
            at, f"'{spec.file}' is no file or built-in {quantity} time series; {cure}"
        )
    series = replace(read_series(path, spec, quantity=quantity), start_s=start_s)
    if series.duration_s <= 0:
        raise document.error(at, f"{path} ends at {series.end_s:g} s, before the run starts")
    return with_hold_noted(series)
