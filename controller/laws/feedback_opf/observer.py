"""The feeder as the nodes alone see it, for a coordinator's file that holds only sensitivities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from controller.laws import Heard
from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.model import Limits, LinearLimits
from controller.laws.feedback_opf.response import FULL_PACE, Pace
from controller.laws.feedback_opf.settings import CoordinatorSettings

__all__ = ["Floats", "NodesModel", "Observer", "are_steered", "reported_powers"]


def reported_powers(heard: Mapping[str, Heard], inverters: Sequence[str]) -> Floats:
    """Each inverter's P, then each one's Q. NaN for one that is silent."""
    reports = [heard[name].body if name in heard else None for name in inverters]
    return np.array(
        [report.p_w if report else np.nan for report in reports]
        + [report.q_var if report else np.nan for report in reports]
    )


def are_steered(heard: Mapping[str, Heard], inverters: Sequence[str]) -> Floats:
    """1 for each of those powers that orders move, and 0 for a P that the sun moves."""
    offers = (heard[name].body.offer if name in heard else None for name in inverters)
    return np.array(
        [float(bool(offer and offer.held)) for offer in offers] + [1.0] * len(inverters)
    )


class Observer:
    """Each watched voltage moves with the reported powers, and is corrected when it is read.

    An old reading beside new powers would ask again for a correction that has been made. The
    rows are the nodes' voltages. The columns are the inverters' P, then their Q.
    """

    def __init__(self, settings: CoordinatorSettings) -> None:
        nodes = settings.nodes
        self.inverters = [node.name for node in nodes if node.rating_kva is not None]
        self.owners = [node.name for node in nodes for _ in node.r_pu_per_mw]
        count = len(self.inverters)
        self.slopes = np.zeros((len(self.owners), 2 * count))
        self.slopes[:, :count] = [row for node in nodes for row in node.r_pu_per_mw]
        self.slopes[:, count:] = [row for node in nodes for row in node.x_pu_per_mvar]
        self.slopes *= 1e-6
        # The lowest and the highest phase that each row stands for. NaN while it is not watched.
        self.extremes = np.full((2, len(self.slopes)), np.nan)
        self.powers = np.full(2 * count, np.nan)
        self.pace = Pace()
        self._read_pu, self._moved_pu, self._ordered_pu = np.zeros((3, len(self.slopes)))
        self._rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.owners):
            self._rows.setdefault(name, []).append(row)
        self._marks: dict[str, float] = {}

    def update(self, heard: Mapping[str, Heard]) -> None:
        """A silent inverter is a fixed injection, whose effect is in the readings already."""
        powers = reported_powers(heard, self.inverters)
        change = np.nan_to_num(powers - self.powers)
        moved_pu = self.slopes @ change
        expected = self.extremes + moved_pu
        marks = {name: each.body.mark(each.received_s) for name, each in heard.items()}
        read = np.full_like(expected, np.nan)
        for name, rows in self._rows.items():
            if name not in heard:
                expected[:, rows] = np.nan
            elif marks[name] != self._marks.get(name):
                phases_pu = heard[name].body.voltages_pu
                if len(rows) == len(phases_pu):
                    read[:, rows] = phases_pu
                else:
                    read[:, rows] = [[min(phases_pu)], [max(phases_pu)]]
        self._read_pu = np.where(np.isnan(read[1]), self._read_pu, read[1])
        self._moved_pu += moved_pu
        self._ordered_pu += self.slopes @ (change * are_steered(heard, self.inverters))
        self.pace.watch(self._read_pu, self._ordered_pu, self._moved_pu - self._ordered_pu)
        blended = expected + self.pace.value * (read - expected)
        self.extremes = np.where(np.isnan(blended), np.fmax(expected, read), blended)
        self.powers = powers
        self._marks = marks


class NodesModel:
    """It watches the buses that have a node, believes every reading, and knows no ratings."""

    trusted_step_pu = np.inf

    def __init__(self, settings: CoordinatorSettings, band_pu: tuple[float, float]) -> None:
        self.observer = Observer(settings)
        self._band_pu = band_pu

    def update(self, heard: Mapping[str, Heard], powers: Floats) -> Sequence[Limits]:
        observer = self.observer
        observer.update(heard)
        watched = np.flatnonzero(~np.isnan(observer.extremes[0]))
        (low_pu, high_pu), slopes = observer.extremes[:, watched], observer.slopes[watched]
        room_pu = np.r_[self._band_pu[1] - high_pu, low_pu - self._band_pu[0]]
        places = 2 * [observer.owners[row] for row in watched]
        return [LinearLimits("voltage", places, np.vstack([slopes, -slopes]), room_pu)]

    def spared(self) -> tuple[str, ...]:
        return ()

    def stuck_low(self) -> tuple[str, ...]:
        return ()

    def resistances(self) -> Floats:
        observer = self.observer
        rows = [observer.owners.index(name) for name in observer.inverters]
        return observer.slopes[rows, : len(rows)]

    def troubles(self) -> dict[str, str]:
        if self.observer.pace.value == FULL_PACE:
            return {}
        return {
            "model-wrong": "the feeder differs from its model: the law has slowed down to stop an "
            "oscillation. Check the switches and impedances in the scenario, and provision again"
        }

    def report(self) -> dict[str, Any]:
        return {"pace": round(self.observer.pace.value / FULL_PACE, 3)}

    def feeder_map(self) -> None:
        return None

    def estimate(self) -> None:
        return None
