"""From the nodes' reports to their orders."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs
from scipy.sparse.csgraph import connected_components

from controller.laws import Heard
from controller.laws.feedback_opf.arrays import Floats, Indices
from controller.laws.feedback_opf.feeder_model import FeederModel
from controller.laws.feedback_opf.messages import RISE, Order
from controller.laws.feedback_opf.model import NEAR_PU, POWER_PU, Kind, Limits, Model
from controller.laws.feedback_opf.observer import NodesModel, reported_powers
from controller.laws.feedback_opf.offers import NOTICEABLE, Offers
from controller.laws.feedback_opf.programme import (
    WORST_COST,
    Programme,
    energy_cost,
    injected,
    solve,
)
from controller.laws.feedback_opf.settings import CoordinatorSettings
from controller.laws.feedback_opf.source import Request, Source
from controller.laws.feedback_opf.switching import SwitchFinder, is_searchable
from controller.laws.network import unpack
from controller.safety import clip

_SHARED_RESISTANCE = 0.1  # of the larger own one: from here on, two inverters share their limits
_MAX_ROUNDS = 8  # what is still exceeded after these is the next cycle's work
_WORK_BUDGET = 400_000  # in slopes that are not zero; it keeps a cycle short without a clock
_LIMITS_AT_ONCE = 16
_MOST_CARRIED = 200
_PARTS = (1.0, 0.7, 0.5, 0.3, 0.15, 0.05)
_EXCEEDED_PU = 2e-5
_BINDING_PU = 2e-4
_SOFT: tuple[Kind, ...] = ("q_target", "regulator")
_NO_REQUEST = Request()


@dataclass(frozen=True)
class Plan:
    orders: dict[str, Order]
    curtailing: int
    charging_w: float
    # What will be left once the orders are followed.
    violation_pu: float
    worst_node: str  # or the bus, where that has no node
    excess_export_w: float
    # For each kind of limit: the worst excess, in p.u., and where it is. Negative if it is kept.
    worst: dict[Kind, tuple[float, str]] = field(default_factory=dict)
    excess_generation_w: float = 0.0
    discharging_w: float = 0.0
    powers: dict[str, tuple[float, float]] = field(default_factory=dict)  # the planned P and Q
    # For each kind of limit: by how much of its rating every inverter's P could rise at once.
    rooms: dict[str, float] = field(default_factory=dict)


class Planner:
    """Without a `model`, it takes the one that the settings describe."""

    def __init__(
        self,
        settings: CoordinatorSettings,
        band_pu: tuple[float, float],
        model: Model | None = None,
    ) -> None:
        self._settings = settings
        band_pu = settings.aimed_band_pu(band_pu)
        self._switches: SwitchFinder | None = None
        if model is None and settings.network is not None:
            network = unpack(settings.network)
            model = FeederModel(settings, network, band_pu)
            self._switches = SwitchFinder(settings, network) if is_searchable(network) else None
        self.model: Model = model or NodesModel(settings, band_pu)
        inverters = [node for node in settings.nodes if node.rating_kva is not None]
        self._inverters = [node.name for node in inverters]
        self._places = {name: at for at, name in enumerate(self._inverters)}
        self._fleet_va = 1e3 * sum(node.rating_kva or 0.0 for node in inverters) or 1.0
        self._peak_w = np.array(
            [1e3 * (node.peak_kw or node.rating_kva or 0) for node in inverters]
        )
        self._source = Source(settings.export_meter, self._fleet_va)
        self._neighbourhoods: Indices | None = None
        self._slow_readings: dict[str, int | None] = {}
        self._binding = 0  # limits, in the last answer
        self._last_w = np.full((4, len(inverters)), np.nan)

    def plan(self, heard: Mapping[str, Heard], request: Request = _NO_REQUEST) -> Plan:
        """One whole cycle. `heard` holds only nodes that the settings list."""
        request, heard = self._with_the_files(request), self._brought_up_to_date(heard)
        powers = reported_powers(heard, self._inverters)
        limits = [
            *self._feeder_limits(heard, powers),
            *self._source.limits(heard, powers, request),
        ]
        present = {at: heard[name].body for at, name in enumerate(self._inverters) if name in heard}
        spared = {self._places[name] for name in self.model.spared() if name in self._places}
        offers = Offers(present, len(self._inverters), self._settings, spared)
        programme = self._programme(offers, request)
        answer_w = self._fleet_va * self._solve(programme, offers, limits)
        self._last_w[:] = np.nan
        self._last_w[:, offers.steered] = answer_w

        change = offers.change(injected(answer_w))
        excesses = [each.excess(change) for each in limits]
        worst = {
            each.kind: (float(excess.max()), each.place(int(excess.argmax())))
            for each, excess in zip(limits, excesses, strict=True)
            if len(excess)
        }
        is_pressed = any(pu > -_BINDING_PU for kind, (pu, _) in worst.items() if kind not in _SOFT)
        rooms = _rooms_to_rise(limits, excesses, change + offers.whole_ratings())
        room = min(rooms.values(), default=1.0)
        is_capped = request.generation_limit_w is not None or request.export_limit_w is not None
        orders = offers.orders(
            self._trusted(answer_w, offers, limits), room, 0.0 if is_capped else RISE, is_pressed
        )
        for name in self.model.stuck_low():
            if (at := self._places.get(name, -1)) in orders:
                orders[at] = structs.replace(orders[at], stuck_low=True)
        voltage, export, generation = (
            worst.get(kind, (0.0, "")) for kind in ("voltage", "export", "generation")
        )
        noticeable_w = NOTICEABLE * offers.rating_va
        return Plan(
            {self._inverters[at]: order for at, order in orders.items()},
            int((offers.high_w[0] - answer_w[0] > 25 * noticeable_w).sum()),
            float(answer_w[2][answer_w[2] > noticeable_w].sum()),
            max(voltage[0] - self._settings.margin_pu, 0.0),
            voltage[1],
            max(export[0], 0.0) * self._fleet_va / POWER_PU,
            worst,
            max(generation[0], 0.0) * self._fleet_va / POWER_PU,
            float(answer_w[3][answer_w[3] > noticeable_w].sum()),
            {
                self._inverters[at]: (p_w, q_var)
                for at, p_w, q_var in zip(
                    offers.steered.tolist(), *injected(answer_w).tolist(), strict=True
                )
            },
            rooms,
        )

    def _feeder_limits(self, heard: Mapping[str, Heard], powers: Floats) -> Sequence[Limits]:
        model, switches = self.model, self._switches
        limits = model.update(heard, powers)
        if not (switches and isinstance(model, FeederModel)):
            return limits
        if (network := switches.watch(powers, model.live_readings_pu)) is None:
            return limits
        self.model = model.switched_to(network, switches.finding)
        self._neighbourhoods = None
        return self.model.update(heard, powers)

    def _brought_up_to_date(self, heard: Mapping[str, Heard]) -> Mapping[str, Heard]:
        """Between the readings of a slow device, its setpoint says more than its last reading."""
        slow = {name: each for name, each in heard.items() if each.body.expected}
        before, self._slow_readings = (
            self._slow_readings,
            {name: each.body.reading for name, each in slow.items()},
        )
        newer = {}
        for name, each in slow.items():
            if (offer := each.body.offer) and before.get(name) == each.body.reading:
                p_w, q_var = np.clip(each.body.expected, -offer.rating_va, offer.rating_va).tolist()
                newer[name] = Heard(
                    structs.replace(each.body, p_w=p_w, q_var=q_var), each.received_s
                )
        return {**heard, **newer} if newer else heard

    def _trusted(self, answer_w: Floats, offers: Offers, limits: Sequence[Limits]) -> Floats:
        """As much of the step as the model is trusted for. A wrong one could cause a collapse."""
        now_w = offers.standing_w()
        before, after = (offers.change(injected(each_w)) for each_w in (now_w, answer_w))
        moves_pu = (
            np.abs(each.excess(after) - each.excess(before)).max(initial=0.0)
            for each in limits
            if each.kind == "voltage"
        )
        move_pu, trusted_pu = max(moves_pu, default=0.0), self.model.trusted_step_pu
        if move_pu <= trusted_pu:
            return answer_w
        stepped_w: Floats = now_w + trusted_pu / move_pu * (answer_w - now_w)
        return stepped_w

    def _with_the_files(self, request: Request) -> Request:
        if (limit_kw := self._settings.export_limit_kw) is None:
            return request
        asked_w = np.inf if request.export_limit_w is None else request.export_limit_w
        return replace(request, export_limit_w=min(1e3 * limit_kw, asked_w))

    def _programme(self, offers: Offers, request: Request) -> Programme:
        """As yet without limits."""
        fleet_va, steered = self._fleet_va, offers.steered
        last_w = self._last_w[:, steered]
        last_w = np.where(np.isnan(last_w), offers.standing_w(), last_w)
        return Programme(
            offers.rating_va / fleet_va,
            offers.low_w / fleet_va,
            offers.high_w / fleet_va,
            np.clip(last_w, offers.low_w, offers.high_w) / fleet_va,
            np.zeros((0, 2 * len(steered))),
            np.zeros(0),
            np.zeros(0),
            np.where(offers.low_w[0] < offers.high_w[0], self._groups(request)[steered], -1),
            self._peak_w[steered] / fleet_va,
            np.zeros(0),
            np.zeros(0, dtype=bool),
            offers.q_per_w,
        )

    def _solve(self, programme: Programme, offers: Offers, limits: Sequence[Limits]) -> Floats:
        """Few limits ever bind, so they join the programme only once an answer comes near them."""
        if not len(offers.steered):
            return programme.last
        gathered = _Gathered(programme, offers, limits, self._fleet_va)
        gathered.add(programme.last, NEAR_PU, _LIMITS_AT_ONCE + self._binding)
        answer = solve(gathered.programme)
        for rounds in range(_MAX_ROUNDS):
            most = _LIMITS_AT_ONCE * min(2**rounds, 4)
            if not gathered.add(answer, -_EXCEEDED_PU, most):
                break
            if gathered.work > _WORK_BUDGET or rounds == _MAX_ROUNDS - 1:
                self._binding = min(len(gathered.programme.ceiling) // 2, _MOST_CARRIED)
                return gathered.best_on_the_way_to(answer)
            answer = solve(gathered.programme)
        self._binding = int((gathered.programme.violations(answer) > -_BINDING_PU).sum())
        return answer

    def _groups(self, request: Request) -> Indices:
        """Who shares curtailment with whom. A limit on the whole feeder is everybody's."""
        count, asked = len(self._peak_w), request.equal_shares
        if not (self._settings.equal_shares if asked is None else asked) or not count:
            return np.full(count, -1)
        if request.export_limit_w is not None or request.generation_limit_w is not None:
            return np.zeros(count, dtype=np.intp)
        if self._neighbourhoods is None:
            shared = self.model.resistances()
            own = shared.diagonal()
            are_near = shared > _SHARED_RESISTANCE * np.maximum.outer(own, own)
            self._neighbourhoods = connected_components(are_near, directed=False)[1]
        return self._neighbourhoods


class _Gathered:
    """A programme, and the limits that it has been given so far."""

    def __init__(
        self, programme: Programme, offers: Offers, limits: Sequence[Limits], fleet_va: float
    ) -> None:
        self.programme = programme
        self.work = 0  # a measure of what solving all of its versions takes
        self._offers, self._limits, self._fleet_va = offers, limits, fleet_va
        self._taken: list[set[Hashable]] = [set() for _ in limits]
        self._at_zero = offers.change(np.zeros_like(offers.powers_w))

    def add(self, answer: Floats, within_pu: float, most: int) -> bool:
        """Of each kind, the `most` limits that this answer comes nearest. Was there any?"""
        offers, before = self._offers, self.programme
        change = offers.change(self._fleet_va * injected(answer))
        for each, taken in zip(self._limits, self._taken, strict=True):
            if cuts := each.cuts(change, taken, within_pu, most):
                taken.update(cuts.keys)
                slopes = cuts.slopes[:, offers.columns]
                # Sun that is only hoped for counts where it does harm, and not where it helps.
                helped = np.minimum(slopes[:, : len(offers.hoped_w)] @ offers.hoped_w, 0.0)
                room = cuts.room - cuts.slopes @ self._at_zero + helped
                self.programme = self.programme.with_ceilings(
                    self._fleet_va * slopes, room, each.price, each.is_pooled
                )
        self.work += int(np.count_nonzero(self.programme.slopes))
        return self.programme is not before

    def best_on_the_way_to(self, answer: Floats) -> Floats:
        """For an answer that breaks limits which it was not given: a safe part of the step."""
        last = self.programme.last
        return min((last + part * (answer - last) for part in _PARTS), key=self._cost)

    def _cost(self, answer: Floats) -> float:
        change = self._offers.change(self._fleet_va * injected(answer))
        cost = energy_cost(answer)
        for each in self._limits:
            excess = each.excess(change).clip(0.0)
            cost += WORST_COST * excess.max() if each.is_pooled else each.price * excess.sum()
        return cost


def _rooms_to_rise(
    limits: Sequence[Limits], excesses: list[Floats], risen: Floats
) -> dict[str, float]:
    rooms: dict[str, float] = {}
    for each, excess in zip(limits, excesses, strict=True):
        if each.kind not in _SOFT:
            growth = each.excess(risen) - excess
            grows = growth > 1e-9
            room = (-excess[grows] / growth[grows]).min(initial=rooms.get(each.kind, 1.0))
            rooms[each.kind] = clip(float(room), 0.0, 1.0)
    return rooms
