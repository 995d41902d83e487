"""From the nodes' reports to their orders."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from controller.laws import Heard
from controller.laws.feedback_opf.messages import RISE, Offer, Order
from controller.laws.feedback_opf.observer import Floats, Observer
from controller.laws.feedback_opf.programme import Indices, Programme, solve
from controller.laws.feedback_opf.settings import CoordinatorSettings
from controller.safety import clip

_SHARED_RESISTANCE = 0.1  # of the larger own one: from here on, two inverters share their limits
_NOTICEABLE = 2e-4  # of the rating
_EXPORT_PU = 0.1  # the whole fleet's rating over the export limit weighs like this much voltage


@dataclass(frozen=True)
class Plan:
    orders: dict[str, Order]
    curtailing: int
    charging_w: float
    # What will be left once the orders are followed.
    violation_pu: float
    worst_node: str
    excess_export_w: float


class Planner:
    def __init__(self, settings: CoordinatorSettings, band_pu: tuple[float, float]) -> None:
        self._settings = settings
        self._observer = observer = Observer(settings)
        inverters = [node for node in settings.nodes if node.rating_kva is not None]
        self._fleet_va = 1e3 * sum(node.rating_kva or 0.0 for node in inverters) or 1.0
        self._peak_w = np.array(
            [1e3 * (node.peak_kw or node.rating_kva or 0) for node in inverters]
        )
        self._group = self._groups()
        self._last_w = np.full((3, len(inverters)), np.nan)
        voltages = len(observer.owners)
        self._bounds = np.tile(np.array(settings.aimed_band_pu(band_pu))[:, None], voltages)
        self._to_pu = np.ones(voltages)
        if settings.export_limit_kw is not None:
            # An import limit is not this law's business: its floor is out of all reach.
            export_w = [[-1e3 * self._fleet_va], [1e3 * settings.export_limit_kw]]
            self._bounds = np.hstack([self._bounds, export_w])
            self._to_pu = np.append(self._to_pu, _EXPORT_PU / self._fleet_va)

    def plan(self, heard: Mapping[str, Heard]) -> Plan:
        """One whole cycle. `heard` holds only nodes that the settings list."""
        observer = self._observer
        observer.update(heard)
        present = {
            at: heard[name].body for at, name in enumerate(observer.inverters) if name in heard
        }
        offers = {at: report.offer for at, report in present.items() if report.offer}
        steered = np.array(list(offers), dtype=np.intp)
        watched = np.flatnonzero(~np.isnan(observer.extremes[0]))
        programme = self._programme(steered, list(offers.values()), watched)
        answer = solve(programme)
        self._last_w[:] = np.nan
        self._last_w[:, steered] = answer_w = answer * self._fleet_va

        # Whoever does not follow yet is told to stay, and so learns that the coordinator is back.
        orders = {at: Order(report.q_var, max(report.p_w, 0.0)) for at, report in present.items()}
        room = _room_to_rise(programme, answer)
        for (at, offer), powers_w in zip(offers.items(), answer_w.T.tolist(), strict=True):
            generated_w, q_var, charging_w = powers_w
            orders[at] = _order(offer, present[at].p_w, generated_w - charging_w, q_var, room)
        left = np.zeros(len(self._to_pu))
        left[watched] = programme.violations(answer) / self._to_pu[watched]
        voltages = len(observer.owners)
        worst = int(left[:voltages].argmax())
        return Plan(
            {observer.inverters[at]: order for at, order in orders.items()},
            int((programme.high[0] - answer[0] > 25 * _NOTICEABLE * programme.rating).sum()),
            float(answer_w[2][answer[2] > _NOTICEABLE * programme.rating].sum()),
            max(float(left[worst]) - self._settings.margin_pu, 0.0),
            observer.owners[worst],
            float(left[voltages:].max(initial=0.0)),
        )

    def _programme(self, steered: Indices, offers: list[Offer], watched: Indices) -> Programme:
        observer, fleet_va = self._observer, self._fleet_va
        table = np.array([self._ranges(offer) for offer in offers]).reshape(-1, 9).T
        rating_va, low_w, high_w, error_w = table[0], table[1:4], table[4:7], table[7:]
        columns = np.r_[steered, steered + len(observer.inverters)]
        powers_w, slopes = observer.powers[columns], observer.slopes[np.ix_(watched, columns)]
        # What each row would read with every steered setpoint at zero.
        idle = observer.extremes[:, watched] - slopes @ (powers_w - error_w.ravel())
        p_w, q_var = powers_w.reshape(2, -1)
        # Sun that is only hoped for counts against the ceiling, and does not hold up the floor.
        hoped_w = np.maximum(high_w[0] - np.maximum(p_w, 0.0), 0.0) * [not o.held for o in offers]
        idle[0] -= slopes[:, : len(steered)] @ hoped_w
        floor, ceiling = (self._bounds[:, watched] - idle) * self._to_pu[watched]
        last_w = self._last_w[:, steered]
        last_w = np.where(np.isnan(last_w), [p_w, q_var, -p_w], last_w)
        return Programme(
            rating_va / fleet_va,
            low_w / fleet_va,
            high_w / fleet_va,
            np.clip(last_w, low_w, high_w) / fleet_va,
            slopes * fleet_va * self._to_pu[watched, None],
            floor,
            ceiling,
            np.where(low_w[0] < high_w[0], self._group[steered], -1),
            self._peak_w[steered] / fleet_va,
        )

    def _ranges(self, offer: Offer) -> tuple[float, ...]:
        """The rating; the least and the most generation, Q and charging; the two errors."""
        rating_va = offer.rating_va
        available_w, q_min_var, q_max_var, p_error_w, q_error_var = (
            clip(power, -rating_va, rating_va)
            for power in (
                offer.available_w,
                offer.q_min_var,
                offer.q_max_var,
                offer.p_error_w,
                offer.q_error_var,
            )
        )
        least_w = min(available_w, 0.0) if offer.curtailable else available_w
        charge_w = min(offer.charge_w, rating_va + min(least_w, 0.0))
        charge_w *= self._settings.charge_batteries
        low, high = (least_w, q_min_var, 0.0), (available_w, q_max_var, charge_w)
        return rating_va, *low, *high, p_error_w, q_error_var

    def _groups(self) -> Indices:
        """Who shares curtailment with whom. An export limit is everybody's."""
        observer, count = self._observer, len(self._peak_w)
        if not self._settings.equal_shares or not count:
            return np.full(count, -1)
        if self._settings.export_limit_kw is not None:
            return np.zeros(count, dtype=np.intp)
        shared = observer.slopes[
            [observer.owners.index(name) for name in observer.inverters], :count
        ]
        own = shared.diagonal()
        groups: Indices = connected_components(
            shared > _SHARED_RESISTANCE * np.maximum.outer(own, own), directed=False
        )[1]
        return groups


def _room_to_rise(programme: Programme, answer: Floats) -> float:
    """By how much of its rating every inverter's P could rise at once, within the limits."""
    by_p = np.abs(programme.slopes[:, : len(programme.rating)]) @ programme.rating
    room = -programme.violations(answer) / np.maximum(by_p, 1e-9)
    return clip(float(room.min(initial=1.0)), 0.0, 1.0)


def _order(offer: Offer, p_w: float, planned_w: float, q_var: float, room: float) -> Order:
    """An inverter that is not curtailed gets a ceiling above its plan, for the sun to rise into."""
    rating_va = offer.rating_va
    if planned_w < min(offer.available_w, rating_va) - _NOTICEABLE * rating_va:
        return Order(round(q_var, 1), round(planned_w, 1))
    ceiling_w = max(planned_w, 0.0) + room * rating_va
    if not offer.held:
        ceiling_w = max(ceiling_w, p_w + RISE * rating_va)
    return Order(round(q_var, 1), round(ceiling_w, 1) if ceiling_w < rating_va else None)
