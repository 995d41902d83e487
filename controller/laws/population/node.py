"""A generator's half of the population law: its agents revise, it requests, and it obeys grants."""

from math import inf
from random import Random

from controller.laws import Derived, Feeder, Law, NodeContext, Proposal, Setpoint, View
from controller.laws.population import game
from controller.laws.population.operator import Operator
from controller.laws.population.settings import (
    Bid,
    Costs,
    PopulationPlan,
    PopulationSettings,
    Signal,
    SiteReport,
)
from controller.laws.volt_var import VoltVar, VoltVarSettings
from controller.saved_state import saved_as
from protocols.mqtt.topics import COORDINATOR

_SHORT_BY = 0.04  # of the capacity: P this far under its setpoint lacks sun or wind
_SHORT_CYCLES = 8
_REACH = 0.08  # of the capacity: what a generator that is short requests above its output
_METER_GRACE_CYCLES = 30


@saved_as(
    "population",
    agents="agents",
    random="_random",
    tick="_tick",
    has_bid="_has_bid",
    short_cycles="_short_cycles",
    demand_w="_demand_w",
    metered_s="_metered_s",
)
class Population(Law[PopulationSettings]):
    Settings = PopulationSettings
    ScenarioSettings = PopulationPlan
    Message = SiteReport
    Coordinator = Operator

    def __init__(self, settings: PopulationSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self.agents: game.Counts = (0, 0, 0)
        self._random = Random(context.seed)
        self._tick: int | None = None
        self._has_bid = False
        self._short_cycles = 0
        self._demand_w: float | None = None
        self._metered_s = -inf

    @classmethod
    def derive(cls, settings: PopulationPlan, feeder: Feeder) -> Derived:
        from controller.laws.population.derive import derive  # needs numpy, which a node lacks

        return derive(settings, feeder)

    def fallback(self) -> VoltVar:
        """A fleet that is sized to be dispatched can be too large for volt-var alone."""
        return VoltVar(VoltVarSettings(volt_watt=True), self.context)

    def step(self, view: View) -> Proposal:
        heard = view.inbox.get(COORDINATOR)
        signal: Signal | None = heard.body if heard else None
        is_new = signal is not None and signal.tick != self._tick
        self._tick = signal.tick if signal else None
        voltage_pu = max(view.phase_voltages_pu)
        if not view.envelope.controls and view.demand_w is None:
            return Proposal(Setpoint(), SiteReport(self._tick, voltage_pu, demand_w=view.p_w))
        bid = self._bid(view, signal, is_new) if signal else None
        # The first signal puts the node in control at once, and saying so saves a round trip.
        is_first, self._has_bid = not self._has_bid, self._has_bid or bid is not None
        is_playing = (view.in_control or is_first) and not self.context.read_only
        report = SiteReport(
            self._tick, voltage_pu, view.p_w, self._site_demand_w(view), bid if is_playing else None
        )
        if bid is None:
            return Proposal(None, report, "the coordinator is not heard")
        return Proposal(Setpoint(p_set_w=bid.target_w), report)

    def _bid(self, view: View, signal: Signal, is_new: bool) -> Bid:
        offer, own_kw, held = signal.offer, self.settings.capacity_kw, view.setpoint
        capacity_w = min(view.envelope.p_max_w, inf if own_kw is None else 1e3 * own_kw)
        if isinstance(offer, Costs):
            wish_w = self._play(offer, capacity_w, is_new, view.in_control)
        else:
            wish_w = min(1e3 * offer.price / 2, capacity_w)
        held_w = max(view.p_w if held.p_w is None else held.p_w, 0.0)
        is_short = view.p_w < held_w - _SHORT_BY * capacity_w
        self._short_cycles = self._short_cycles + 1 if is_short else 0
        if self._short_cycles >= _SHORT_CYCLES:  # leave the grid's room to those who can use it
            wish_w = min(wish_w, max(view.p_w, 0.0) + _REACH * capacity_w)
        target_w = wish_w if signal.grant_w is None else min(wish_w, signal.grant_w)
        return Bid(self.agents, wish_w, target_w, held_w)

    def _play(self, offer: Costs, capacity_w: float, is_new: bool, in_control: bool) -> float:
        """A newcomer takes the population's own shares, which leaves them as they are."""
        agents = game.agents_of(capacity_w, offer.levels_w)
        if not in_control or sum(self.agents) != agents:
            self.agents = game.seat(agents, offer.shares, self._random)
        if in_control and is_new:
            self.agents = game.revise(self.agents, game.moves_under(offer), self._random)
        return game.output_w(self.agents, offer.levels_w)

    def _site_demand_w(self, view: View) -> float | None:
        if view.demand_w is not None:
            self._demand_w, self._metered_s = view.demand_w, view.now_s
        is_recent = view.now_s - self._metered_s <= _METER_GRACE_CYCLES * self.context.period_s
        return self._demand_w if is_recent else None
