"""The inverters' offers as the bounds of the programme, and its answer as their orders."""

from collections.abc import Mapping, Set
from math import inf

import numpy as np

from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.messages import ROOM, STUCK_FROM, Offer, Order, Report
from controller.laws.feedback_opf.settings import Policy
from controller.safety import clip

NOTICEABLE = 2e-4  # of the rating

_TAPER_PCT = 5.0  # of the charge: above its reserve, a battery gives less and less


class Offers:
    """`present` has the report of each inverter that is heard, by its place among all `count`.

    A device that stands far from its setpoint may be ignoring it, or may only be late. Either way
    it is planned as fixed, and its order stands. Asking it for more would wind up, and make a late
    device overshoot.
    """

    def __init__(
        self, present: Mapping[int, Report], count: int, policy: Policy, spared: Set[int]
    ) -> None:
        self._present, self._count, self._policy = present, count, policy
        self._offers = {at: report.offer for at, report in present.items() if report.offer}
        self.steered = np.array(list(self._offers), dtype=np.intp)
        self.columns = np.concatenate([self.steered, self.steered + count])
        rows = [self._row(present[at], offer, at in spared) for at, offer in self._offers.items()]
        table = np.array(rows).reshape(-1, 15).T
        self.rating_va, self.q_per_w, is_held = table[:3]
        self.powers_w, self._errors_w = table[3:5], table[5:7]
        # Rows: generation, Q, charging and discharging.
        self.low_w, self.high_w = table[7:11], table[11:]
        hoped_w = self.high_w[0] + np.minimum(self._errors_w[0], 0) - self.powers_w[0].clip(0)
        self.hoped_w = hoped_w.clip(0) * ((is_held == 0) & (self.low_w[0] < self.high_w[0]))

    def _row(self, report: Report, offer: Offer, is_spared: bool) -> tuple[float, ...]:
        rating_va, policy = offer.rating_va, self._policy
        available_w, p_w, q_var, p_error_w, q_error_var = (
            clip(power, -rating_va, rating_va)
            for power in (
                offer.available_w,
                report.p_w,
                report.q_var,
                offer.p_error_w,
                offer.q_error_var,
            )
        )
        q_min_var, q_max_var = offer.q_range_at_full_power_var()
        least_w = min(available_w, 0.0) if offer.curtailable else available_w
        charge_w = min(offer.charge_w, rating_va + min(least_w, 0.0)) * policy.charge_batteries
        discharge_w = self._discharge_w(offer)
        q_per_w = inf if offer.q_per_w is None else offer.q_per_w
        setpoint_var = clip(q_var - q_error_var, q_min_var, q_max_var)
        if is_spared or offer.blocked == "up":
            q_max_var, discharge_w = setpoint_var, 0.0
            available_w = clip(p_w, least_w, available_w)
        if is_spared or offer.blocked == "down":
            q_min_var, least_w, charge_w = setpoint_var, clip(p_w, least_w, available_w), 0.0
        if _is_stuck(offer, p_error_w):
            least_w, available_w, charge_w, discharge_w, p_error_w = p_w, p_w, 0.0, 0.0, 0.0
        elif not offer.held and 0 < available_w - p_w < 1.5 * ROOM * rating_va:
            p_error_w -= available_w - p_w  # steady sun will not fill the room that is offered
        if _is_stuck(offer, q_error_var):
            q_min_var, q_max_var, q_error_var, q_per_w = q_var, q_var, 0.0, inf
        return (
            *(rating_va, q_per_w, offer.held, report.p_w, report.q_var, p_error_w, q_error_var),
            *(least_w, max(q_min_var, -rating_va), 0.0, 0.0),
            *(available_w, min(q_max_var, rating_va), charge_w, discharge_w),
        )

    def _discharge_w(self, offer: Offer) -> float:
        if not self._policy.discharge_batteries or offer.soc_pct is None:
            return 0.0
        above_pct = offer.soc_pct - self._policy.battery_reserve_pct
        most_w = min(offer.discharge_w, offer.rating_va - max(offer.available_w, 0.0))
        return max(most_w, 0.0) * clip(above_pct / _TAPER_PCT, 0.0, 1.0)

    def standing_w(self) -> Floats:
        """Where the controlled inverters are now, in the rows of an answer."""
        p_w, q_var = self.powers_w
        standing_w: Floats = np.clip(
            [p_w, q_var, -p_w, p_w - self.high_w[0]], self.low_w, self.high_w
        )
        return standing_w

    def change(self, setpoints_w: Floats) -> Floats:
        """Of every inverter's P and Q, once the controlled ones have followed these."""
        change = np.zeros(2 * self._count)
        change[self.columns] = (setpoints_w + self._errors_w - self.powers_w).ravel()
        return change

    def whole_ratings(self) -> Floats:
        """A change that raises each controlled inverter's P by its rating."""
        change = np.zeros(2 * self._count)
        change[self.steered] = self.rating_va
        return change

    def orders(
        self, answer_w: Floats, room: float, rise: float, is_pressed: bool
    ) -> dict[int, Order]:
        """`is_pressed` says that some limit binds.

        In ratings: `room` is how far all can rise within the limits, and `rise` how far the sun may
        lift an inverter in any case.
        """
        # Whoever does not follow yet is told to stay, and so learns that the coordinator is back.
        orders = {
            at: Order(report.q_var, max(report.p_w, 0.0))
            for at, report in self._present.items()
            if not report.offer
        }
        for (at, offer), powers_w in zip(self._offers.items(), answer_w.T.tolist(), strict=True):
            report, (generated_w, q_var, charging_w, discharging_w) = self._present[at], powers_w
            planned_w = generated_w - charging_w
            if _is_stuck(offer, offer.q_error_var):
                q_var = report.q_var - offer.q_error_var if is_pressed else 0.0
            if _is_stuck(offer, offer.p_error_w):
                planned_w = report.p_w - offer.p_error_w if is_pressed else offer.available_w
                discharging_w = clip(planned_w - offer.available_w, 0.0, self._discharge_w(offer))
                planned_w = min(planned_w, offer.available_w)
            if discharging_w > NOTICEABLE * offer.rating_va:
                orders[at] = Order(round(q_var, 1), None, round(planned_w + discharging_w, 1))
            else:
                orders[at] = Order(
                    round(q_var, 1), _ceiling_w(offer, report.p_w, planned_w, room, rise)
                )
        return orders


def _is_stuck(offer: Offer, error: float) -> bool:
    return abs(error) > STUCK_FROM * offer.rating_va


def _ceiling_w(
    offer: Offer, p_w: float, planned_w: float, room: float, rise: float
) -> float | None:
    """An inverter that is not curtailed gets a ceiling above its plan, for the sun to rise into."""
    rating_va = offer.rating_va
    if planned_w < min(offer.available_w, rating_va) - NOTICEABLE * rating_va:
        return round(planned_w, 1)
    ceiling_w = max(planned_w, 0.0) + room * rating_va
    if not offer.held:
        ceiling_w = max(ceiling_w, p_w + rise * rating_va)
    return round(ceiling_w, 1) if ceiling_w < rating_va else None
