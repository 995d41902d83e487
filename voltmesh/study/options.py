"""Arguments of `sim` and `compare`. Like every command's, they import nothing heavy."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from protocols.errors import InputError


def _number(name: str, cure: str, fits: Callable[[float], bool], about: str) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not fits(value):
            raise InputError(f"{name}: {value:g} will not do; give {cure}")
        return value

    return typer.Option(name, callback=check, help=about)


Out = Annotated[Path | None, typer.Option("--out", help="Write CSV tables and a report here.")]
Every = Annotated[
    float | None,
    _number(
        "--every",
        "seconds above 0",
        lambda value: 0 < value < 1e9,
        "Seconds between CSV rows. Default: each step, up to 60 s in a long run.",
    ),
]
SettleEvery = Annotated[
    float | None,
    _number(
        "--settle-every",
        "the seconds between your data points, such as 900",
        lambda value: 0 < value < 1e9,
        "For long runs: let the law settle at points this many seconds apart, and skip the rest.",
    ),
]
MaxOutOfBand = Annotated[
    float | None,
    _number(
        "--max-out-of-band",
        "seconds, 0 or more",
        lambda value: 0 <= value < 1e12,
        "Seconds out of band or overloaded that hosting allows. Default: 1% of a long run.",
    ),
]
MaxCurtailed = Annotated[
    float | None,
    _number(
        "--max-curtailed",
        "per cent, from 0 to 100",
        lambda value: 0 <= value <= 100,
        "Per cent of the energy that hosting capacity allows. Default: 5.",
    ),
]
