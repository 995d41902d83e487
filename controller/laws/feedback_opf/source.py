"""Limits on the feeder as a whole: its generation, its export, and the Q at its source."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.laws import Heard
from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.model import POWER_PU, Kind, Limits, LinearLimits
from controller.laws.feedback_opf.response import FULL_PACE

# For each var, 0.04 of what a curtailed W costs. So a Q target spends Q, and never energy.
_Q_PRICE = 0.04 / POWER_PU


@dataclass(frozen=True)
class Request:
    """What an operator asks for while the law runs. The file's export limit holds as well."""

    generation_limit_w: float | None = None  # on the sum of the inverters' output
    export_limit_w: float | None = None
    source_q_var: float | None = None  # to deliver to the grid above, as far as the band allows
    fleet_q_var: float | None = None  # the same, for the sum of the inverters' Q
    equal_shares: bool | None = None  # None leaves it to the file


class Source:
    """What the feeder draws besides the inverters, from a meter on its import.

    Each inverter's power counts in full. With the losses in the slopes, the cheapest way to export
    less would be to heat the lines.
    """

    def __init__(self, meter: str | None, fleet_va: float) -> None:
        self._meter, self._to_pu = meter, POWER_PU / fleet_va
        self._drawn: Floats | None = None  # P and Q
        self._mark: float | None = None
        self._last_known: Floats | None = None

    def limits(self, heard: Mapping[str, Heard], powers: Floats, request: Request) -> list[Limits]:
        """`powers` has NaN for a silent inverter, whose last output counts as generation."""
        last = np.zeros_like(powers) if self._last_known is None else self._last_known
        self._last_known = known = np.where(np.isnan(powers), last, powers)
        fed = known.reshape(2, -1).sum(axis=1)
        if (news := heard.get(self._meter or "")) is None:
            self._drawn = None
        elif (mark := news.body.mark(news.received_s)) != self._mark or self._drawn is None:
            read = fed + np.array([news.body.p_w, news.body.q_var])
            before = read if self._drawn is None else self._drawn
            self._drawn, self._mark = before + FULL_PACE * (read - before), mark
        # Without the meter, the safe guess is that nothing is consumed.
        export_w, export_var = fed if self._drawn is None else fed - self._drawn
        by_p, by_q = np.repeat(np.eye(2), len(powers) // 2, axis=1)
        limits = []
        if request.generation_limit_w is not None:
            limits.append(self._limits("generation", [by_p], [request.generation_limit_w - fed[0]]))
        if request.export_limit_w is not None:
            limits.append(self._limits("export", [by_p], [request.export_limit_w - export_w]))
        for target_var, now_var in (
            (request.source_q_var, export_var),
            (request.fleet_q_var, fed[1]),
        ):
            if target_var is not None:
                room = [target_var - now_var, now_var - target_var]
                limits.append(self._limits("q_target", [by_q, -by_q], room, _Q_PRICE))
        return limits

    def _limits(
        self, kind: Kind, slopes: list[Floats], room: list[float], price: float = 1000.0
    ) -> Limits:
        places, to_pu = ["the source"] * len(room), self._to_pu
        return LinearLimits(kind, places, to_pu * np.array(slopes), to_pu * np.array(room), price)
