"""The coordinator half of feedback-opf: who takes part, and what the operator is told.

A node imports this module for its types, so the arithmetic is loaded only when it is needed.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from msgspec import structs

from controller.laws import (
    CoordinatorContext,
    CoordinatorLaw,
    CoordinatorView,
    Heard,
    Orders,
    SiteLimits,
)
from controller.laws.feedback_opf.local.writer import RuleWriter, Standpoint
from controller.laws.feedback_opf.messages import Order, Report, some_names
from controller.laws.feedback_opf.settings import CoordinatorSettings
from protocols.mqtt.feeder import FeederEstimate, FeederMap
from protocols.mqtt.limits import Quantity

if TYPE_CHECKING:
    from controller.laws.feedback_opf.planner import Plan

_UNDERSIZE, _OVERSIZE = 0.05, 2.0  # times the planned rating: past them, a report is not believed
_TOLERATED_PU = 0.0005
_TOLERATED_OVERLOAD_PU = 0.002  # 2% of a rating
_TOLERATED_EXPORT = 0.002  # of the fleet's rating
_ALARM_AFTER_CYCLES = 15  # longer than nodes take to return from fallback


class Coordinator(CoordinatorLaw[CoordinatorSettings]):
    Settings = CoordinatorSettings
    Message = Order

    def __init__(self, settings: CoordinatorSettings, context: CoordinatorContext) -> None:
        from controller.laws.feedback_opf.planner import Planner

        super().__init__(settings, context)
        self._planner = Planner(settings, context.voltage_band_pu)
        self._rules = RuleWriter(settings, context.voltage_band_pu)
        self._ratings_va = {node.name: 1e3 * (node.rating_kva or 0.0) for node in settings.nodes}
        self._fleet_va = sum(self._ratings_va.values())
        self._evidence: dict[str, int] = {}
        self._alarms: dict[str, str] = {}

    @classmethod
    def check(cls, settings: CoordinatorSettings, voltage_band_pu: tuple[float, float]) -> None:
        settings.aimed_band_pu(voltage_band_pu)

    @classmethod
    def limit_refusal(cls, settings: CoordinatorSettings, quantity: Quantity) -> str | None:
        if quantity in ("export_w", "source_q_var") and settings.export_meter is None:
            return "no meter reads the feeder's import; add one with source: true to the scenario"
        return None

    @classmethod
    def inverters_va(cls, settings: CoordinatorSettings) -> dict[str, float]:
        return {node.name: 1e3 * node.rating_kva for node in settings.nodes if node.rating_kva}

    def step(self, view: CoordinatorView) -> Orders:
        from controller.laws.feedback_opf.source import Request

        heard = {name: each for name, each in view.inbox.items() if self._fits(name, each.body)}
        plan = self._planner.plan(heard, Request(*structs.astuple(view.limits)))
        strangers = sorted(view.inbox.keys() - heard.keys())
        self._weigh(self._troubles(plan, heard, strangers, view.limits))
        voltages_pu = [phase_pu for each in heard.values() for phase_pu in each.body.voltages_pu]
        offers = [each.body.offer for each in heard.values() if each.body.offer]
        report = {
            "watched_min_pu": min(voltages_pu, default=None),
            "watched_max_pu": max(voltages_pu, default=None),
            "unwatched_buses": self.settings.unwatched_buses,
            "violation_pu": round(plan.violation_pu, 5),
            "steered": len(offers),
            "curtailing": plan.curtailing,
            "dead_time_s": self.context.period_s * max((o.dead_cycles for o in offers), default=0),
            **self._planner.model.report(),
        }
        if plan.charging_w:
            report["charging_w"] = round(plan.charging_w)
        if plan.discharging_w:
            report["discharging_w"] = round(plan.discharging_w)
        if meter := heard.get(self.settings.export_meter or ""):
            report["export_w"] = -meter.body.p_w
        standpoint = Standpoint(plan.powers, plan.rooms, report.get("estimated_max_pu"))
        orders = self._rules.added_to(plan.orders, view, heard, standpoint)
        return Orders(direct=orders, alarms=self._alarms, report=report)

    def feeder_map(self) -> FeederMap | None:
        return self._planner.model.feeder_map()

    def estimate(self) -> FeederEstimate | None:
        return self._planner.model.estimate()

    def _fits(self, name: str, report: Report) -> bool:
        rating_va, offer = self._ratings_va.get(name), report.offer
        if not rating_va:
            return rating_va is not None and offer is None
        if offer and offer.rating_va < _UNDERSIZE * rating_va:
            return False
        sizes = (report.p_w, report.q_var, offer.rating_va if offer else 0.0)
        return max(map(abs, sizes)) <= _OVERSIZE * rating_va

    def _troubles(
        self, plan: "Plan", heard: Mapping[str, Heard], strangers: list[str], limits: SiteLimits
    ) -> dict[str, str]:
        settings, troubles = self.settings, self._planner.model.troubles()
        if plan.violation_pu > _TOLERATED_PU:
            troubles["band-unreachable"] = (
                f"the inverters that follow cannot hold the band: {plan.worst_node} stays "
                f"{plan.violation_pu:.4f} p.u. outside it; "
                "check its reading, the source's voltage and the taps"
            )
        overload_pu, branch = plan.worst.get("rating", (0.0, ""))
        if overload_pu > _TOLERATED_OVERLOAD_PU:
            troubles["rating-unreachable"] = (
                f"the inverters that follow cannot keep {branch} within its rating; "
                "check its load, and the generation that does not follow the coordinator"
            )
        if plan.excess_export_w > _TOLERATED_EXPORT * self._fleet_va:
            troubles["export-unreachable"] = (
                f"the export stays {plan.excess_export_w / 1e3:,.1f} kW over its limit, "
                "from generation that does not follow the coordinator"
            )
        if plan.excess_generation_w > _TOLERATED_EXPORT * self._fleet_va:
            troubles["limit-unreachable"] = (
                f"the generation stays {plan.excess_generation_w / 1e3:,.1f} kW over the "
                "operator's limit, from inverters that do not follow the coordinator"
            )
        asked = (settings.export_limit_kw, limits.export_w, limits.source_q_var)
        if asked != (None, None, None) and settings.export_meter not in heard:
            troubles["export-unmeasured"] = (
                f"the meter '{settings.export_meter}' is not heard, so all output counts as export"
            )
        if strangers:
            troubles["unplanned-node"] = (
                f"no orders for {some_names(strangers)}: not in the coordinator's "
                "file, or far from the size it says; correct the scenario and provision again"
            )
        return troubles

    def _weigh(self, troubles: Mapping[str, str]) -> None:
        """An alarm comes and goes only after many cycles of evidence, so noise cannot flap it."""
        alarms = {}
        for name in sorted({*troubles, *self._evidence}):
            cycles = self._evidence.pop(name, 0) + (1 if name in troubles else -1)
            if cycles:
                self._evidence[name] = min(cycles, _ALARM_AFTER_CYCLES)
                if cycles >= _ALARM_AFTER_CYCLES or name in self._alarms:
                    alarms[name] = troubles.get(name) or self._alarms[name]
        self._alarms = alarms
