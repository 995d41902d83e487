"""What the planner needs from a model of the feeder, whichever way that was obtained.

A *change* is a vector of W and var: each inverter's P, then each one's Q, less what it reports now.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from controller.laws import Heard
from controller.laws.feedback_opf.arrays import Floats, Indices
from protocols.mqtt.feeder import FeederEstimate, FeederMap

Kind = Literal["voltage", "rating", "export", "generation", "q_target", "regulator"]

NEAR_PU = 0.002  # a limit with less room than this joins the programme
POWER_PU = 0.1  # a limit on power is scaled so that the fleet's whole rating counts as this much


@dataclass(frozen=True)
class Cuts:
    """Linear limits for the programme: slopes @ change <= room."""

    keys: Sequence[Hashable]
    slopes: Floats
    room: Floats


class Limits(Protocol):
    """Limits of one kind. There may be very many, so only those that matter get slopes."""

    kind: Kind
    price: float  # of exceeding one by 1 p.u., where curtailing the whole fleet costs 1
    is_pooled: bool  # if they cannot all be kept, the worst excess is made least

    def excess(self, change: Floats) -> Floats:
        """By limit, in p.u.; negative where there is room."""

    def cuts(
        self, change: Floats, taken: Set[Hashable], within_pu: float, most: int
    ) -> Cuts | None:
        """For at `most` so many limits, not yet `taken`, that `change` leaves under `within_pu`."""

    def place(self, limit: int) -> str:
        """Where that limit is, for an alarm."""


class Model(Protocol):
    @property
    def trusted_step_pu(self) -> float:
        """The most by which one order should move any voltage."""

    def update(self, heard: Mapping[str, Heard], powers: Floats) -> Sequence[Limits]:
        """One cycle. `powers` are the reported P and Q, with NaN for a silent inverter."""

    def spared(self) -> Collection[str]:
        """Inverters that should stay where they are in this cycle."""

    def stuck_low(self) -> Collection[str]:
        """Nodes whose readings below the band are all stuck, while the estimate is not so low."""

    def resistances(self) -> Floats:
        """Inverters by inverters: how the voltage at one answers to the P of another."""

    def troubles(self) -> dict[str, str]:
        """Alarms by name, for as long as each holds."""

    def report(self) -> dict[str, Any]:
        """Single figures for the coordinator's telemetry."""

    def feeder_map(self) -> FeederMap | None: ...

    def estimate(self) -> FeederEstimate | None: ...


@dataclass
class LinearLimits:
    """Limits whose slopes are all known: slopes @ change <= room."""

    kind: Kind
    places: Sequence[str]
    slopes: Floats
    room: Floats
    price: float = 1000.0
    is_pooled: bool = False

    def excess(self, change: Floats) -> Floats:
        return self.slopes @ change - self.room

    def cuts(
        self, change: Floats, taken: Set[Hashable], within_pu: float, most: int
    ) -> Cuts | None:
        rows = worst_first(self.excess(change), taken, within_pu, most)
        return Cuts(rows.tolist(), self.slopes[rows], self.room[rows]) if len(rows) else None

    def place(self, limit: int) -> str:
        return self.places[limit]


def worst_first(excess: Floats, taken: Set[Any], within_pu: float, most: int) -> Indices:
    """The `most` limits that are nearest or furthest exceeded."""
    near = np.flatnonzero(excess > -within_pu)
    ranked = [at for at in near[np.argsort(-excess[near])].tolist() if at not in taken]
    return np.array(ranked[:most], dtype=np.intp)
