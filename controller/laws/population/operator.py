"""The operator's half of the population law: demand from meters, the signal, and the grants."""

from collections.abc import Mapping
from math import inf
from typing import Any

from controller.laws import CoordinatorContext, CoordinatorLaw, CoordinatorView, Orders
from controller.laws.population import game
from controller.laws.population.methods import GameMethod, Player, SubGradientMethod
from controller.laws.population.settings import (
    Bid,
    Costs,
    OperatorSettings,
    Price,
    Signal,
    SiteReport,
)
from controller.safety import clip

_TICKS_REMEMBERED = 32
_ON_DEMAND = 0.01  # of the demand
_ALARM_AFTER_TICKS = 60
_BOUND_BY = 0.001  # of the capacity


class Operator(CoordinatorLaw[OperatorSettings]):
    Settings = OperatorSettings
    Message = Signal

    def __init__(self, settings: OperatorSettings, context: CoordinatorContext) -> None:
        from controller.laws.population.voltage import VoltageCheck  # needs numpy

        super().__init__(settings, context)
        self._sites = {site.name: site for site in settings.sites}
        self._method: GameMethod | SubGradientMethod = SubGradientMethod(settings)
        self._check = None
        if settings.method == "game":
            self._method = GameMethod(settings, _TICKS_REMEMBERED)
            if settings.voltage_check:
                limit_pu, margin_pu = context.voltage_band_pu[1], settings.margin_pu
                self._check = VoltageCheck(settings.sites, limit_pu, margin_pu, _TICKS_REMEMBERED)
        self._first_tick: int | None = None
        self._broadcasts = 0
        self._heard_since: dict[str, int] = {}  # the number of broadcasts before that
        self._needed_broadcasts = 0  # for the output to meet the demand, and stay there
        self._on_demand_at = 0

    def step(self, view: CoordinatorView) -> Orders:
        if self._first_tick is None:
            # So that a node's answer to an earlier run is not taken for an answer to this one.
            self._first_tick = int(abs(view.now_s) / self.context.period_s * 1000) % 2**48
        reports = {name: heard.body for name, heard in view.inbox.items() if name in self._sites}
        alarms = {}
        if strangers := sorted(view.inbox.keys() - reports.keys()):
            alarms["unknown-node"] = f"'{strangers[0]}' is left out; add it under law.sites"
        made_w = {name: self._within_capacity(name, site.p_w) for name, site in reports.items()}
        demand_w = self._demand_w(reports, sum(made_w.values()))
        if demand_w is None:
            if reports:
                alarms["no-demand"] = "no meter is heard, so there is no demand to dispatch for"
            return Orders(alarms=alarms, report={"broadcasts": self._broadcasts})

        tick, unanswered = self._first_tick + self._broadcasts, self._unanswered(reports)
        grants_w, shares_w = self._check.grant(reports, unanswered) if self._check else ({}, {})
        players = {
            name: self._player(name, site.bid, made_w[name], unanswered[name], shares_w.get(name))
            for name, site in reports.items()
            if site.bid is not None
        }
        offer = self._offer(players, made_w, demand_w)
        self._broadcasts += 1
        report = self._report(demand_w, sum(made_w.values()), players)
        alarms |= self._alarms(reports, report)
        if self._check is None:
            return Orders(Signal(tick, offer), alarms=alarms, report=report)
        direct = {name: Signal(tick, offer, grant_w) for name, grant_w in grants_w.items()}
        return Orders(direct=direct, alarms=alarms, report=report)

    def _offer(
        self, players: Mapping[str, Player], made_w: Mapping[str, float], demand_w: float
    ) -> Costs | Price:
        """What the others make, in whatever mode, is taken off the demand."""
        fixed_w = sum(p_w for name, p_w in made_w.items() if name not in players)
        if players:
            return self._method.offer(players, demand_w - fixed_w)
        capacities_kw = [kw for name in made_w if (kw := self._sites[name].capacity_kw)]
        capacity_w = 1e3 * sum(capacities_kw)
        part = max(min(fixed_w, demand_w), 0.0) / capacity_w if capacity_w else 0.0
        return self._method.opening(part, capacity_w / max(len(capacities_kw), 1))

    def _within_capacity(self, name: str, power_w: float) -> float:
        capacity_w = 1e3 * self._sites[name].capacity_kw
        return clip(power_w, -capacity_w, capacity_w)

    def _demand_w(self, reports: Mapping[str, SiteReport], made_w: float) -> float | None:
        """From the feeder's own meter where there is one, else the sum of the sites' meters."""
        metered = {name: r.demand_w for name, r in reports.items() if r.demand_w is not None}
        for name, import_w in metered.items():
            if self._sites[name].measures_source:
                return float(import_w + made_w)
        return sum(metered.values()) if metered else None

    def _unanswered(self, reports: Mapping[str, SiteReport]) -> dict[str, int]:
        """How many ticks each site has been sent that its report knows nothing of."""
        sent = self._broadcasts
        self._heard_since = {name: self._heard_since.get(name, sent) for name in reports}
        unanswered = {}
        for name, site in reports.items():
            answered = -1 if site.tick is None else site.tick - (self._first_tick or 0)
            known = answered + 1 if 0 <= answered < sent else self._heard_since[name]
            unanswered[name] = min(sent - known, _TICKS_REMEMBERED)
        return unanswered

    def _player(
        self, name: str, bid: Bid, made_w: float, unanswered: int, share_w: float | None
    ) -> Player:
        capacity_w, levels_w = 1e3 * self._sites[name].capacity_kw, self.settings.levels_w
        most, claimed = game.agents_of(capacity_w, levels_w), sum(bid.agents)
        idle, low, high = (count * most // max(claimed, most, 1) for count in bid.agents)
        request_w, held_w = min(bid.request_w, capacity_w), min(bid.held_w, capacity_w)
        bid = Bid((idle, low, high), request_w, min(bid.target_w, capacity_w), held_w)
        aim_w = min(request_w, inf if share_w is None else share_w)
        is_bound = aim_w < game.output_w(bid.agents, levels_w) - _BOUND_BY * capacity_w
        return Player(bid, capacity_w, unanswered, made_w + aim_w - held_w, is_bound)

    def _report(
        self, demand_w: float, output_w: float, players: Mapping[str, Player]
    ) -> dict[str, Any]:
        slack_w = max(_ON_DEMAND * demand_w, self.settings.levels_w[1])
        is_on_demand = abs(output_w - max(demand_w, 0.0)) <= slack_w
        if is_on_demand:
            self._on_demand_at = self._broadcasts
        else:  # a node reads before it acts, so the next readings will show all but the newest
            self._needed_broadcasts = self._broadcasts - 1
        return {
            "demand_w": demand_w,
            "output_w": output_w,
            "mismatch_pct": 100 * (output_w / demand_w - 1) if demand_w >= 1 else None,
            "broadcasts": self._broadcasts,
            "broadcasts_to_1_pct": self._needed_broadcasts if is_on_demand else None,
            "generators": len(players),
            "generators_held_back": sum(player.is_bound for player in players.values()),
            "agents": sum(sum(player.bid.agents) for player in players.values()),
        }

    def _alarms(
        self, reports: Mapping[str, SiteReport], report: Mapping[str, Any]
    ) -> dict[str, str]:
        alarms = {}
        highest = max(reports, key=lambda name: reports[name].voltage_pu)
        if (voltage_pu := reports[highest].voltage_pu) > self.context.voltage_band_pu[1]:
            alarms["over-voltage"] = f"'{highest}' measures {voltage_pu:.4f} p.u."
        if self._broadcasts - self._on_demand_at >= _ALARM_AFTER_TICKS:
            output_kw, demand_kw = report["output_w"] / 1e3, report["demand_w"] / 1e3
            reason = f"the fleet makes {output_kw:,.1f} kW for a demand of {demand_kw:,.1f} kW"
            alarms["demand-not-met"] = reason
        return alarms
