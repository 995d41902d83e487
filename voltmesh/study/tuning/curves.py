"""The family of curves that the tuning chooses from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from controller.laws.registry import read_law, scenario_settings
from protocols.errors import InputError
from protocols.files.document import Document
from simulator.scenario import Scenario

TUNED_CURVES = "tuned-curves"
_RESPONSE_S = 1.0
_DIGITS = 4
_LEAST_WIDTH_PU = 0.0002


@dataclass(frozen=True)
class Shape:
    q_share: float  # the most Q, as a share of the rating
    q_width_pu: float  # the voltage over which Q rises from none to that
    p_width_pu: float  # the voltage over which the P limit falls from the rating to zero


@dataclass(frozen=True)
class Curves:
    """A shape, placed at each edge of the band that the feeder threatens."""

    shape: Shape
    full_q_below_pu: float | None  # None: it never injects Q
    full_q_above_pu: float | None  # the P limit starts to fall here too; None: neither acts

    def as_law(self) -> dict[str, Any]:
        """What a scenario or a node file holds under `law`."""
        shape, low_pu, high_pu = self.shape, self.full_q_below_pu, self.full_q_above_pu
        width_pu = shape.q_width_pu
        if low_pu is not None and high_pu is not None:  # the two slopes must not overlap
            width_pu = min(width_pu, (high_pu - low_pu - _LEAST_WIDTH_PU) / 2)
        q_points = []
        if low_pu is not None and shape.q_share:
            q_points += [(low_pu, shape.q_share), (low_pu + width_pu, 0.0)]
        if high_pu is not None and shape.q_share:
            q_points += [(high_pu - width_pu, 0.0), (high_pu, -shape.q_share)]
        law = {
            "kind": "volt-var",
            "curve": _rounded(q_points or [(0.9, 0.0), (1.1, 0.0)]),
            "response_s": _RESPONSE_S,
        }
        if high_pu is None:
            return law
        return law | {
            "volt_watt": True,
            "volt_watt_curve": _rounded([(high_pu, 1.0), (high_pu + shape.p_width_pu, 0.0)]),
            "volt_watt_response_s": _RESPONSE_S,
        }


@dataclass(frozen=True)
class Tuned:
    """What the tuning chose, as the summary gives it."""

    law: dict[str, Any]
    holds_band: bool  # once settled, at the moments that were tried
    trials: int
    moments_s: list[float]


def is_tuned(scenario: Scenario, law: str | None) -> bool:
    """A scenario's own entry of that name comes first."""
    return law == TUNED_CURVES and law not in scenario.laws


def untuned(scenario: Scenario) -> Scenario:
    """With the standard curves, which can run wherever tuned ones can."""
    if scenario.is_dc:
        raise InputError(f"{scenario.document.path}: {TUNED_CURVES} is for AC grids; leave it out")
    return with_curves(scenario, {"kind": "volt-var"})


def with_curves(scenario: Scenario, law: Mapping[str, Any]) -> Scenario:
    choice = read_law(Document({"law": dict(law)}, Path(TUNED_CURVES)), scenario_settings)
    return replace(scenario, law=choice, law_at=())


def _rounded(points: list[tuple[float, float]]) -> list[list[float]]:
    return [[round(min(max(at_pu, 0.5), 1.5), _DIGITS), share] for at_pu, share in points]
