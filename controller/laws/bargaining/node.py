"""The user's half of the bargain: deliver the best P and Q for the prices, and count them."""

from math import inf
from random import Random

from controller.laws import Derived, Feeder, Law, NodeContext, Proposal, Setpoint, View
from controller.laws.bargaining.deal import Worth, best_output
from controller.laws.bargaining.settings import (
    BargainingPlan,
    BargainingSettings,
    Prices,
    Registers,
    Statement,
)
from controller.laws.bargaining.utility import Utility
from controller.safety import clip, headroom
from controller.saved_state import saved_as
from protocols.mqtt.topics import COORDINATOR

# Fractions of the rating.
_SUN_ROOM = 0.001  # that Q always leaves for P to grow into
_NIGHT_ROOM = 0.03
_PROBE_ROOM = 0.05
_PROBE_RISE = 0.002  # less than this is no rise
_AT_CEILING = 0.02

_PROBE_PATIENCE_CYCLES = 4
_METER_GRACE_CYCLES = 3.5
_WS_PER_KWH = 3.6e6


@saved_as(
    "bargaining.baseline",
    seen_w="seen_w",
    random="_random",
    next_probe_s="_next_probe_s",
    patience="_patience",
    last_p_w="_last_p_w",
)
class Baseline:
    """The P that the inverter would make without the bargain: the paper's p0.

    An inverter whose P is held down cannot see the sun. So it remembers what it saw last, and now
    and then it probes: Q steps aside until P has stopped rising.
    """

    def __init__(self, probe_s: float, random: Random) -> None:
        self.seen_w = 0.0
        self._probe_s = probe_s
        self._random = random
        self._next_probe_s = -inf
        self._patience = 0
        self._last_p_w: float | None = None

    @property
    def is_probing(self) -> bool:
        return self._patience > 0

    def watch(self, view: View) -> None:
        """Call while the law is not in control. With no Q in its way, P shows the sun as it is."""
        self.seen_w, self._patience, self._last_p_w = view.p_w, 0, None
        if abs(view.q_var or 0.0) < _AT_CEILING * view.envelope.rating_va:
            self._plan_probe(view.now_s)

    def room_w(self, view: View) -> float:
        """How far P may rise above its reading. It widens for as long as P keeps taking it."""
        rise_w = 0.0 if self._last_p_w is None else max(view.p_w - self._last_p_w, 0.0)
        self._last_p_w = view.p_w
        least = _PROBE_ROOM if self.is_probing else _SUN_ROOM
        return least * view.envelope.rating_va + 3 * rise_w

    def update(self, view: View, is_pinned: bool, is_curtailed: bool) -> None:
        """P is pinned when Q leaves it no room, and curtailed when Q has taken some of its room."""
        if self.is_probing:
            has_risen = view.p_w > self.seen_w + _PROBE_RISE * view.envelope.rating_va
            self._patience = _PROBE_PATIENCE_CYCLES if has_risen else self._patience - 1
            if has_risen or not self.is_probing:
                self.seen_w = view.p_w
        elif is_pinned and view.in_control and view.now_s >= self._next_probe_s:
            self._plan_probe(view.now_s)
            self._patience, self.seen_w = _PROBE_PATIENCE_CYCLES, view.p_w
        elif not is_curtailed:
            self.seen_w = view.p_w

    def _plan_probe(self, now_s: float) -> None:
        """At uneven intervals, so that a fleet does not withdraw its Q all at once."""
        self._next_probe_s = now_s + self._probe_s * self._random.uniform(0.75, 1.25)


@saved_as(
    "bargaining",
    baseline="_baseline",
    registers="_registers",
    demand="_demand",
    metered_s="_metered_s",
)
class Bargaining(Law[BargainingSettings]):
    Settings = BargainingSettings
    ScenarioSettings = BargainingPlan
    Message = Statement
    Coordinator = Utility

    def __init__(self, settings: BargainingSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._baseline = Baseline(settings.probe_s, Random(context.seed))
        self._registers: Registers | None = None
        self._demand = (0.0, 0.0)
        self._metered_s = -inf

    @classmethod
    def derive(cls, settings: BargainingPlan, feeder: Feeder) -> Derived:
        from controller.laws.bargaining.derive import derive

        return derive(settings, feeder)

    def step(self, view: View) -> Proposal:
        if not view.envelope.controls and view.demand_w is None:
            return Proposal(Setpoint(), Statement(view.p_w, view.q_var or 0.0))
        if view.demand_w is not None and view.demand_var is not None:
            self._demand, self._metered_s = (view.demand_w, view.demand_var), view.now_s
        if view.now_s - self._metered_s > _METER_GRACE_CYCLES * self.context.period_s:
            return Proposal(None, reason="no meter gives the site's P and Q demand")
        offer = view.inbox.get(COORDINATOR)
        if offer is None or self._registers is None:
            self._baseline.watch(view)
        if offer is None:
            return Proposal(None, self._statement(view, 0.0), "the utility is not heard")
        setpoint, forgone_w = self._bargain(view, offer.body)
        is_delivering = view.in_control and not self.context.read_only
        if is_delivering:
            self._count(view, forgone_w)
        return Proposal(setpoint, self._statement(view, forgone_w if is_delivering else 0.0))

    def _caps(self, view: View) -> tuple[float, float]:
        """The most P and Q that the bargain is about."""
        settings, envelope, (demand_w, demand_var) = self.settings, view.envelope, self._demand
        return (
            envelope.p_max_w if settings.export_p else clip(demand_w, 0.0, envelope.p_max_w),
            envelope.q_max_var if settings.export_q else clip(demand_var, 0.0, envelope.q_max_var),
        )

    def _bargain(self, view: View, prices: Prices) -> tuple[Setpoint, float]:
        """The setpoint, and the P that the measured Q displaces."""
        baseline, rating_va = self._baseline, view.envelope.rating_va
        cap_w, cap_var = self._caps(view)
        known_w = max(baseline.seen_w, view.p_w)
        hoped_w = min(max(known_w + baseline.room_w(view), _NIGHT_ROOM * rating_va), cap_w)
        if baseline.is_probing:
            p_w, q_var = hoped_w, min(cap_var, headroom(rating_va, hoped_w))
        else:
            worth = Worth.at(self.settings, prices)
            p_w, q_var = best_output(worth, hoped_w, cap_var, rating_va, self.settings.formula)
        ceiling_w = p_w if p_w < hoped_w else min(cap_w, headroom(rating_va, q_var))
        is_pinned = ceiling_w < cap_w and view.p_w > ceiling_w - _AT_CEILING * rating_va
        baseline.update(view, is_pinned, is_curtailed=is_pinned and p_w < hoped_w)
        room_w = headroom(rating_va, self._paid_var(view))
        if self.settings.formula == "published":  # it gives up more P than its Q needs
            room_w = min(room_w, ceiling_w)
        forgone_w = min(baseline.seen_w, cap_w) - max(view.p_w, room_w)
        return Setpoint(ceiling_w, None, q_var), max(forgone_w, 0.0)

    def _paid_var(self, view: View) -> float:
        return clip(view.q_var or 0.0, 0.0, self._caps(view)[1])

    def _count(self, view: View, forgone_w: float) -> None:
        before = self._read_registers(view)
        self._registers = Registers(
            before.series,
            before.reactive_kvarh + self._paid_var(view) * view.dt_s / _WS_PER_KWH,
            before.forgone_kwh + forgone_w * view.dt_s / _WS_PER_KWH,
        )

    def _read_registers(self, view: View) -> Registers:
        if self._registers is None:
            # The seed alone would repeat when the law starts afresh within one run of the daemon.
            self._registers = Registers(Random(f"{self.context.seed}/{view.now_s}").getrandbits(32))
        return self._registers

    def _statement(self, view: View, forgone_w: float) -> Statement:
        registers = self._read_registers(view)
        return Statement(*self._demand, view.p_w, view.q_var or 0.0, forgone_w, registers)
