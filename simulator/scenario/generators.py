"""A grid file's generators as controlled inverters, with a note on all that this assumes."""

from collections import defaultdict
from collections.abc import Sequence

from protocols.errors import suggest
from protocols.files.document import Document
from simulator.grid.model import Generator, Grid, some_names
from simulator.scenario.file import Inverter, ScenarioFile

_RATING_OVER_OUTPUT = 1.1  # assumed for a generator whose file gives no rating
_NO_ROOM = 0.999  # of the rating


def is_solar(unit: Generator) -> bool:
    """A generator of an unknown type counts as solar."""
    return unit.energy in ("solar", None)


def generators_to_take(document: Document, file: ScenarioFile, grid: Grid) -> list[Generator]:
    wanted, at = file.take_over_generators, ("take_over_generators",)
    usable = [unit for unit in grid.generators if _output_w(unit) > 0 or unit.rating_va]
    if wanted is False:
        return []
    if not isinstance(wanted, tuple):
        taken = usable if wanted is True else list(filter(is_solar, usable))
        if not taken:
            what = "generator" if wanted is True else "solar generator"
            message = f"the grid has no {what} with an output or a rating; list inverters instead"
            raise document.error(at, message)
        return taken
    known = {**grid.aliases.get("generator", {}), **{unit.name: (unit.name,) for unit in usable}}
    names = {unit.name for unit in usable}
    for index, name in enumerate(wanted):
        if names.isdisjoint(known.get(name, ())):
            message = f"the grid has no generator '{name}' with an output; {suggest(name, known)}"
            raise document.error((*at, index), message)
    chosen = {each for name in wanted for each in known[name]}
    return [unit for unit in usable if unit.name in chosen]


def as_inverter(unit: Generator, name: str) -> Inverter:
    """What is not solar runs like wind: the sun does not move it, and curtailing it is a loss."""
    output_w = _output_w(unit)
    return Inverter(
        name=name,
        bus=unit.bus,
        phase=unit.phase,
        rating_kva=max(unit.rating_va or _RATING_OVER_OUTPUT * output_w, output_w) / 1e3,
        available_kw=output_w / 1e3,
        energy="solar" if is_solar(unit) else "wind",
    )


def assumptions(taken: Sequence[Generator]) -> list[str]:
    concerned = defaultdict(list)
    for unit in taken:
        scaling = unit.p_w / unit.installed_w if unit.installed_w else 1.0
        remarks = {
            "taken as solar, since the file gives no known type": unit.energy is None,
            "not solar, so the sun does not move the available power": not is_solar(unit),
            "scaling is 0 in the file, so the unscaled power is taken as available": scaling == 0,
            "the available power includes the file's scaling": scaling not in (0, 1),
            f"no rating is given, so {_RATING_OVER_OUTPUT:g} times the power is assumed": (
                not unit.rating_va
            ),
            "the rating is raised to the power, which the file has above it": (
                _NO_ROOM * _output_w(unit) > (unit.rating_va or float("inf"))
            ),
            "the law sets Q in place of the file's Q or voltage": unit.q_var or unit.voltage_pu,
        }
        for remark in filter(remarks.get, remarks):
            concerned[remark].append(unit.name)
    return [f"{some_names(names, 3)}: {remark}" for remark, names in concerned.items()]


def without_room_for_q(inverters: Sequence[Inverter]) -> list[str]:
    full = [
        unit.name
        for unit in inverters
        if unit.energy != "fuel" and (unit.available_kw or 0.0) >= _NO_ROOM * unit.rating_kva
    ]
    note = (
        f"{some_names(full, 3)}: no room for Q at full output, since the rating is no more than "
        "the available power. Any Q then costs P; inverter_rating_scale: 1.1 would add room"
    )
    return [note] if full else []


def _output_w(unit: Generator) -> float:
    """A scaling of 0 is a study case without generation, and says nothing of the plant's size."""
    return max(unit.p_w or unit.installed_w or 0.0, 0.0)
