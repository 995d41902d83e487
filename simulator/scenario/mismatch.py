"""A scenario's `plant` key: how the real feeder differs from the model that a law is given."""

from dataclasses import replace
from random import Random
from typing import Annotated, TypeVar

import numpy as np
from msgspec import Meta, structs

from protocols.errors import FieldError
from protocols.files.typed import Section
from simulator.grid.model import Generator, Line, Names, Phase, Tap, Transformer
from simulator.plant.spec import Kilo, Setup
from simulator.series import Series

# msgspec 0.23 crashes on a union of a bounded number and a pair, so Mismatch checks the bounds.
Factor = float | tuple[float, ...]
_BOUNDS = {"load_scale": (0, 1000), "impedance_scale": (0.01, 100)}
B = TypeVar("B", Line, Transformer, Tap)


class UnknownSolar(Section, frozen=True, kw_only=True):
    """No node controls or reports it. It follows the scenario's sun."""

    bus: str
    p_kw: Kilo  # at a sun of 1
    phase: Phase | None = None


class Mismatch(Section, frozen=True, kw_only=True):
    """A scale is one factor for all, or a range from which each element draws its own."""

    load_scale: Factor = 1.0
    impedance_scale: Factor = 1.0
    open: tuple[str, ...] = ()  # lines and switches
    closed: tuple[str, ...] = ()
    solar: Annotated[tuple[UnknownSolar, ...], Meta(max_length=10_000)] = ()

    def __post_init__(self) -> None:
        for key, (least, most) in _BOUNDS.items():
            scale = getattr(self, key)
            ends = scale if isinstance(scale, tuple) else (scale, scale)
            if len(ends) != 2 or ends[0] > ends[1]:
                raise FieldError("write one factor, or the smaller and the larger: [0.5, 2]", key)
            if not least <= ends[0] <= ends[1] <= most:
                raise FieldError(f"must be from {least} to {most}", key)
        for index, name in enumerate(self.closed):
            if name in self.open:
                raise FieldError(f"'{name}' is also under open; keep one", "closed", index)


def real_setup(setup: Setup, mismatch: Mismatch, sun: Series | None) -> Setup:
    """`setup` as the plant has it. Every element keeps its place, and more generators follow."""
    if mismatch == Mismatch():
        return setup
    grid = setup.grid
    drawn = _draw(mismatch.impedance_scale, len(grid.branches), f"impedances/{setup.seed}")
    factors = {item.name: each for item, each in zip(grid.branches, drawn, strict=True)}
    states = dict.fromkeys(mismatch.open, False) | dict.fromkeys(mismatch.closed, True)
    lines = (
        structs.replace(line, in_service=states.get(line.name, line.in_service))
        for line in grid.lines
    )
    names = Names(unit.name for unit in grid.generators)
    solar = [
        Generator(names.unique("unknown-solar"), at.bus, 1e3 * at.p_kw, phase=at.phase)
        for at in mismatch.solar
    ]
    first = len(grid.generators)
    real = structs.replace(
        grid,
        lines=tuple(_scaled(line, factors[line.name]) for line in lines),
        transformers=tuple(_scaled_transformer(item, factors) for item in grid.transformers),
        generators=(*grid.generators, *solar),
    )
    places = range(first, first + len(solar))
    return replace(
        setup,
        grid=real,
        load_factors=np.array(_draw(mismatch.load_scale, len(grid.loads), f"loads/{setup.seed}")),
        sunlit_generators=(*setup.sunlit_generators, *places),
        generator_series={**setup.generator_series, **(dict.fromkeys(places, sun) if sun else {})},
    )


def _draw(scale: Factor, count: int, seed: str) -> list[float]:
    if not isinstance(scale, tuple):
        return [scale] * count
    random = Random(seed)
    return [random.uniform(*scale) for _ in range(count)]


def _scaled_transformer(item: Transformer, factors: dict[str, float]) -> Transformer:
    """At every position of its tap changer."""

    def scaled(name: str, taps: tuple[Tap, ...]) -> tuple[Tap, ...]:
        return tuple(_scaled(tap, factors[name]) for tap in taps)

    if (regulator := item.regulator) is not None:
        others = tuple((name, scaled(name, taps)) for name, taps in regulator.other_arms)
        taps = scaled(item.name, regulator.taps)
        item = structs.replace(
            item, regulator=structs.replace(regulator, taps=taps, other_arms=others)
        )
    return _scaled(item, factors[item.name])


def _scaled(branch: B, factor: float) -> B:
    return structs.replace(
        branch,
        r_ohm=factor * branch.r_ohm,
        x_ohm=factor * branch.x_ohm,
        r0_ohm=branch.r0_ohm and factor * branch.r0_ohm,
        x0_ohm=branch.x0_ohm and factor * branch.x0_ohm,
    )
