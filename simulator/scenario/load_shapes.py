"""The load shapes of an OpenDSS feeder, as the time series of a plant."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TypeVar

from protocols.files.document import Document
from simulator.grid.model import Generator
from simulator.opendss.circuit import Circuit, Draw, Shape
from simulator.plant.spec import Setup
from simulator.scenario.file import ScenarioFile
from simulator.scenario.profiles import moment_of
from simulator.series import Series
from simulator.series.series import common_zone, in_zone, later

K = TypeVar("K")


def shapes_start_s(document: Document, file: ScenarioFile, setup: Setup) -> float:
    """A yearly shape begins on 1 January, and the others at midnight."""
    others = [*filter(None, [setup.load_series]), *setup.available_series.values()]
    dated = [(item.first_time, item.start_s) for item in others if item.first_time]
    if dated:
        begin = later(in_zone(dated[0][0], common_zone(others)), dated[0][1])
    elif start := moment_of(document, file, "start"):
        begin = start + timedelta(seconds=file.start_s)
    else:
        return file.start_s
    zero = begin.replace(hour=0, minute=0, second=0, microsecond=0)
    if file.load_shapes == "yearly":
        zero = zero.replace(month=1, day=1)
    return (begin - zero).total_seconds()


def with_shapes(
    setup: Setup,
    circuit: Circuit,
    file: ScenarioFile,
    taken: Mapping[str, Generator],
    start_s: float,
) -> Setup:
    """`taken` has the generators that became inverters.

    A shape replaces `load_profile` or `sun_profile`, and gives way to an element's own series.
    """

    def series(draw: Draw | None, nominal: float, *, is_q: bool = False) -> Series | None:
        if draw is None or (both := circuit.shapes.get(draw.shape or "")) is None:
            return None
        if (shape := both.q if is_q else both.p) is None:
            return None
        values: Callable[[float], float] = shape
        if both.is_actual and draw.kind != "pvsystem":
            values = _Relative(shape, 1e3 / nominal if nominal else 0.0)
        return Series(f"the load shape {draw.shape}", values, start_s)

    units = {} if file.generator_profiles else circuit.generators
    loads = list(enumerate(zip(circuit.loads, setup.grid.loads, strict=False)))
    loads = [(at, pair) for at, pair in loads if at not in setup.own_load_series]
    load_p = {at: series(draw, load.p_w) for at, (draw, load) in loads}
    load_q = {at: series(draw, load.q_var, is_q=True) for at, (draw, load) in loads}
    left = {
        at: series(units.get(unit.name), unit.p_w) for at, unit in enumerate(setup.grid.generators)
    }
    sun = {name: series(units.get(unit.name), unit.p_w) for name, unit in taken.items()}
    return replace(
        setup,
        own_load_series={**_present(load_p), **setup.own_load_series},
        own_load_q_series={**_present(load_q), **setup.own_load_q_series},
        generator_series={**setup.generator_series, **_present(left)},
        available_series={**setup.available_series, **_present(sun)},
    )


@dataclass(frozen=True)
class _Relative:
    """A shape in kW or kvar, as a factor on one element's own power."""

    shape: Shape
    per_kilo: float

    def __call__(self, time_s: float) -> float:
        return self.per_kilo * self.shape(time_s)


def _present(series: dict[K, Series | None]) -> dict[K, Series]:
    return {key: each for key, each in series.items() if each is not None}
