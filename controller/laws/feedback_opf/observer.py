"""The feeder as the coordinator believes it to be, from reports of differing age."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from controller.laws import Heard
from controller.laws.feedback_opf.settings import CoordinatorSettings

Floats = NDArray[np.float64]

_TRUST = 0.6  # in a new reading, against what the model expected


class Observer:
    """Each watched quantity moves with the reported powers, and is corrected when it is read.

    An old reading beside new powers would ask again for a correction that has been made. The
    rows are the nodes' voltages, then the export if it is limited. The columns are the inverters'
    P, then their Q.
    """

    def __init__(self, settings: CoordinatorSettings) -> None:
        nodes = settings.nodes
        self.inverters = [node.name for node in nodes if node.rating_kva is not None]
        self.owners = [node.name for node in nodes for _ in node.r_pu_per_mw]
        count, voltages = len(self.inverters), len(self.owners)
        self._meter = None if settings.export_limit_kw is None else settings.export_meter
        self.slopes = np.zeros((voltages + (self._meter is not None), 2 * count))
        self.slopes[:voltages, :count] = [row for node in nodes for row in node.r_pu_per_mw]
        self.slopes[:voltages, count:] = [row for node in nodes for row in node.x_pu_per_mvar]
        self.slopes *= 1e-6
        self.slopes[voltages:, :count] = 1.0
        # The lowest and the highest phase that each row stands for. NaN while it is not watched.
        self.extremes = np.full((2, len(self.slopes)), np.nan)
        self.powers = np.full(2 * count, np.nan)
        self._rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.owners):
            self._rows.setdefault(name, []).append(row)
        self._received_s: dict[str, float] = {}

    def update(self, heard: Mapping[str, Heard]) -> None:
        """A silent inverter is a fixed injection, whose effect is in the readings already."""
        reports = [heard[name].body if name in heard else None for name in self.inverters]
        powers = np.array(
            [report.p_w if report else np.nan for report in reports]
            + [report.q_var if report else np.nan for report in reports]
        )
        expected = self.extremes + self.slopes @ np.nan_to_num(powers - self.powers)
        read = np.full_like(expected, np.nan)
        for name, rows in self._rows.items():
            if name not in heard:
                expected[:, rows] = np.nan
            elif heard[name].received_s != self._received_s.get(name):
                phases_pu = heard[name].body.voltages_pu
                if len(rows) == len(phases_pu):
                    read[:, rows] = phases_pu
                else:
                    read[:, rows] = [[min(phases_pu)], [max(phases_pu)]]
        if self._meter is not None:
            if self._meter not in heard:  # the safe guess is that nothing is consumed
                expected[:, -1] = np.nansum(powers[: len(reports)])
            elif heard[self._meter].received_s != self._received_s.get(self._meter):
                read[:, -1] = -heard[self._meter].body.p_w
        blended = expected + _TRUST * (read - expected)
        self.extremes = np.where(np.isnan(blended), np.fmax(expected, read), blended)
        self.powers = powers
        self._received_s = {name: each.received_s for name, each in heard.items()}
