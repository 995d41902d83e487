"""The voltage check: how much of each request the feeder can take.

Reports differ in age, and a grant may be in force long before a report shows it. So the check
brackets each voltage. It lets output rise by the upper estimate, and cuts it by the lower.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from controller.laws.population.settings import Site, SiteReport

Floats = NDArray[np.float64]

_SHED_EXTRA = 1.2  # at a high voltage a watt moves it less than its nominal sensitivity says
# A generator with less than this part of the strongest effect on a bus is on another branch, as
# across a transformer's busbar. It is not held to that bus's share.
_OTHER_BRANCH = 0.1
_OTHER_BRANCH_MARGIN = 0.5  # the part of the margin that it may use while that branch makes room
_ROUNDING_PU = 1e-9


def rise_matrix(sites: Sequence[Site]) -> Floats:
    """[b, g]: per unit at site b for a watt at site g, from the path that they have in common."""
    rows = {site.name: row for row, site in enumerate(sites)}
    rise = np.zeros((len(sites), len(sites)))
    for row, site in enumerate(sites):
        if site.beside is not None:
            shared = np.minimum(rise[rows[site.beside], :row], site.shared_pu_per_kw)
            rise[row, :row] = rise[:row, row] = shared
        rise[row, row] = site.rise_pu_per_kw
    return rise / 1e3


class VoltageCheck:
    def __init__(
        self, sites: Sequence[Site], limit_pu: float, margin_pu: float, ticks: int
    ) -> None:
        self._rows = {site.name: row for row, site in enumerate(sites)}
        self._capacity_w = np.array([1e3 * site.capacity_kw for site in sites])
        self._rise = rise_matrix(sites)
        strongest = (self._rise * (self._capacity_w > 0)).max(axis=1, keepdims=True)
        self._branch_rise = np.where(self._rise >= _OTHER_BRANCH * strongest, self._rise, 0.0)
        self._limit_pu = limit_pu
        self._margin_pu = margin_pu
        # Newest first. An output that was not reported is NaN.
        self._outputs_w: deque[Floats] = deque(maxlen=ticks + 1)
        self._grants_w: deque[Floats] = deque(maxlen=ticks)

    def grant(
        self, reports: Mapping[str, SiteReport], unanswered: Mapping[str, int]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """For each site, the most that it may make now, and the share that it is heading for.

        `unanswered` counts the ticks that were sent after the one which a site's report answers.
        """
        size = len(self._rows)
        output_w, voltage_pu = np.full(size, np.nan), np.full(size, np.nan)
        request_w, promised_w, age = np.zeros(size), np.zeros(size), np.zeros(size, dtype=int)
        is_playing = np.zeros(size, dtype=bool)
        for name, report in reports.items():
            row = self._rows[name]
            output_w[row], voltage_pu[row] = report.p_w, report.voltage_pu
            age[row] = unanswered[name]
            if bid := report.bid:
                is_playing[row], request_w[row] = True, bid.request_w
                promised_w[row] = max(bid.target_w, bid.held_w)
        self._outputs_w.appendleft(np.clip(output_w, -self._capacity_w, self._capacity_w))
        output_w = np.nan_to_num(self._outputs_w[0])
        request_w = np.minimum(request_w, self._capacity_w)
        for back, grants_w in enumerate(self._grants_w):
            promised_w = np.where(back < age, np.maximum(promised_w, grants_w), promised_w)
        promised_w = np.minimum(promised_w, self._capacity_w)
        exposed_w = np.where(promised_w > 0, np.maximum(output_w, promised_w), output_w)

        least_pu, most_pu = self._without_output(voltage_pu, age)
        share_w = self._shares(least_pu, request_w, output_w, is_playing)
        rise_w = self._rises(most_pu + self._rise @ exposed_w, np.maximum(share_w - exposed_w, 0))
        # One that is about to take control may keep what it makes, until it has made a request.
        granted_w = np.where(is_playing, np.minimum(exposed_w + rise_w, share_w), output_w).clip(0)
        self._grants_w.appendleft(granted_w)
        grants, shares = granted_w.tolist(), share_w.tolist()
        return (
            {name: grants[self._rows[name]] for name in reports},
            {name: shares[self._rows[name]] for name in reports},
        )

    def _without_output(self, voltage_pu: Floats, age: NDArray[np.int_]) -> tuple[Floats, Floats]:
        """The least and the most that each voltage would be if the heard sites made nothing.

        A voltage was read after the tick that it answers, so the outputs at that moment lie among
        those reported since.
        """
        least_pu, most_pu = voltage_pu.copy(), voltage_pu.copy()
        outputs_w = np.where(np.isnan(self._outputs_w[0]), 0.0, np.array(self._outputs_w))
        for ticks in np.unique(age):
            rows, since_w = age == ticks, outputs_w[: ticks + 2]
            least_pu[rows] -= self._rise[rows] @ np.nanmax(since_w[: ticks + 1], axis=0)
            most_pu[rows] -= self._rise[rows] @ np.nanmin(since_w, axis=0)
        is_over = voltage_pu > self._limit_pu
        excess_pu = np.where(is_over, voltage_pu - self._limit_pu + self._margin_pu, 0.0)
        return least_pu + (_SHED_EXTRA - 1) * excess_pu, most_pu

    def _shares(
        self, base_pu: Floats, request_w: Floats, made_w: Floats, is_playing: NDArray[np.bool_]
    ) -> Floats:
        """Where the outputs should end up. It does not depend on who asked first."""
        others_pu = self._rise @ made_w - self._branch_rise @ (made_w * is_playing)
        room_pu = self._limit_pu - self._margin_pu - base_pu - others_pu
        return fill(room_pu, self._branch_rise, request_w)

    def _rises(self, voltage_pu: Floats, wanted_w: Floats) -> Floats:
        """How far they may go towards that now, if every grant under way were used."""
        room_pu = self._limit_pu - self._margin_pu - voltage_pu
        wanted_w = fill(room_pu, self._branch_rise, wanted_w)
        return fill(room_pu + _OTHER_BRANCH_MARGIN * self._margin_pu, self._rise, wanted_w)


def fill(room_pu: Floats, rise: Floats, wanted_w: Floats) -> Floats:
    """As much of each wish as fits. An unheard bus has a NaN room, and limits nobody.

    The fullest bus gives all that affect it the same part of their wishes. Then the next does.
    """
    fitted_w, is_open = wanted_w.copy(), wanted_w > 0
    room_pu, wanted_pu = room_pu.copy(), rise @ wanted_w
    while (tight := np.flatnonzero(wanted_pu > np.maximum(room_pu, 0.0) + _ROUNDING_PU)).size:
        parts = np.maximum(room_pu[tight], 0.0) / wanted_pu[tight]
        bus = tight[parts.argmin()]
        held, part = is_open & (rise[bus] > 0), parts.min()
        held_pu = rise[:, held] @ wanted_w[held]
        fitted_w[held] *= part
        is_open &= ~held
        room_pu -= part * held_pu
        wanted_pu -= held_pu
        wanted_pu[bus] = 0.0
    return fitted_w
