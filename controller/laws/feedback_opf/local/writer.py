"""The coordinator's side: a rule for each inverter, from where the fleet stands in this cycle."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import hypot, inf

from msgspec import structs

from controller.laws import CoordinatorView, Heard, SiteLimits
from controller.laws.feedback_opf.messages import Order
from controller.laws.feedback_opf.rule import INSIDE_PU, Rule, telling_phase_pu
from controller.laws.feedback_opf.settings import CoordinatorSettings
from controller.safety import clip

_NOISE_PU = 0.0005
_SLACK_PU = 0.001  # a voltage may move this much before it counts as having risen
_HIDDEN_PU = 0.0015  # a bus this far above every inverter's own is one that they cannot see
_BINDING = 0.02  # of the ratings: with less room to rise than this, a limit binds
_RESERVE = 0.02  # of a share that counts on the present load
_RISE_PU = 0.05  # the least that the whole fleet's rating is taken to do to the voltage


@dataclass(frozen=True)
class Standpoint:
    """Where the fleet is going, and how far from there the limits are."""

    powers: Mapping[str, tuple[float, float]]  # P and Q, for each inverter that follows
    # By kind of limit: by how much of its rating every inverter's P could rise at once.
    rooms: Mapping[str, float] = field(default_factory=dict)
    highest_pu: float | None = None  # of any bus, if that is known
    is_probing: bool = False  # the powers are no operating point to return to


class RuleWriter:
    def __init__(self, settings: CoordinatorSettings, band_pu: tuple[float, float]) -> None:
        self._is_on = settings.local_rule
        self._band_pu = band_pu
        self._top_pu = settings.aimed_band_pu(band_pu)[1]
        self._lifetime_s = settings.rule_lifetime_s
        inverters = [node for node in settings.nodes if node.rating_kva is not None]
        self._ratings_va = {node.name: 1e3 * (node.rating_kva or 0.0) for node in inverters}
        self._shares_va = {n.name: 1e3 * n.share_kva for n in inverters if n.share_kva is not None}
        self._export_w = inf if settings.export_limit_kw is None else 1e3 * settings.export_limit_kw

    def added_to(
        self,
        orders: dict[str, Order],
        view: CoordinatorView,
        heard: Mapping[str, Heard],
        standpoint: Standpoint,
    ) -> dict[str, Order]:
        """A node that does not follow the orders now keeps the rule that it has."""
        if not (self._is_on and standpoint.powers):
            return orders
        rules = self._rules(view, heard, standpoint)
        return {name: structs.replace(each, rule=rules.get(name)) for name, each in orders.items()}

    def _rules(
        self, view: CoordinatorView, heard: Mapping[str, Heard], standpoint: Standpoint
    ) -> dict[str, Rule]:
        powers, rooms = standpoint.powers, standpoint.rooms
        ratings_va = self._ratings_va | {name: heard[name].body.offer.rating_va for name in powers}
        split = _Split(ratings_va, heard, powers)
        for_s = min([self._lifetime_s, *(in_s for in_s, _ in view.limits_ahead)])
        later = [
            (round(from_s, 1), split.of(_cap_w(limits)))
            for from_s, limits in ((for_s, view.limits), *view.limits_ahead)
        ]
        has_later = any(shares_w for _, shares_w in later)
        firm_w, credited_w = self._shares_of_caps(split, view.limits, rooms)
        # Where the plan needs more than the fixed shares of the ratings, all keep to the plan.
        is_pinned = not standpoint.is_probing and any(
            hypot(*powers[name]) > share_va
            for name, share_va in self._shares_va.items()
            if name in powers
        )
        has_hidden_peak = self._has_hidden_peak(heard, standpoint)
        rules = {}
        for name, (p_w, q_var) in powers.items():
            report = heard[name].body
            own_pu, p_w = max(report.voltages_pu), max(p_w, 0.0)
            safe_w = p_max_w = firm_w.get(name, inf)
            s_max_va, room = self._shares_va.get(name), inf
            if name in credited_w:
                p_max_w, room = credited_w[name], rooms.get("export", 0.0)
            if is_pinned and s_max_va is not None:
                room = min(room, rooms.get("rating", 0.0))
                risen_w = (1 - _RESERVE) * p_w + rooms.get("rating", 0.0) * ratings_va[name]
                safe_w = min(safe_w, p_w * s_max_va / max(hypot(p_w, q_var), s_max_va, 1.0))
                p_max_w, s_max_va = min(p_max_w, risen_w), hypot(risen_w, q_var)
            high_pu = clip(own_pu, self._top_pu - INSIDE_PU, self._top_pu - _NOISE_PU)
            high_pu = min(high_pu, own_pu + _SLACK_PU if has_hidden_peak else inf)
            guard_pu = round(own_pu + _SLACK_PU + min(room, 1.0) * _RISE_PU, 5)
            at_pu = round(telling_phase_pu(report.voltages_pu, self._band_pu), 5)
            rules[name] = Rule(
                round(for_s, 1),
                round(high_pu, 5),
                None if standpoint.is_probing else (at_pu, round(report.q_var)),
                None if p_max_w == inf else round(p_max_w),
                None if s_max_va is None else round(s_max_va),
                (guard_pu, round(safe_w)) if safe_w < p_max_w else None,
                tuple((from_s, each.get(name)) for from_s, each in later) if has_later else (),
            )
        return rules

    def _shares_of_caps(
        self, split: "_Split", limits: SiteLimits, rooms: Mapping[str, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """Shares that hold with no load, and larger ones if the plan exports on the load's back."""
        firm_w = min(_cap_w(limits), self._export_w)
        if "export" not in rooms:
            return split.of(firm_w), {}
        # Generation that has no node may leave less than the limit itself.
        if rooms["export"] < 1:
            firm_w = min(firm_w, split.total_w + rooms["export"] * split.rating_va)
        credited_w = (1 - _RESERVE) * split.total_w
        if limits.generation_w is not None:
            credited_w = min(credited_w, limits.generation_w)
        return split.of(firm_w), split.of(credited_w) if credited_w > firm_w else {}

    def _has_hidden_peak(self, heard: Mapping[str, Heard], standpoint: Standpoint) -> bool:
        """Whether the band binds at a bus whose voltage no inverter that follows can read."""
        if standpoint.rooms.get("voltage", inf) > _BINDING:
            return False
        seen_pu = {name: max(each.body.voltages_pu) for name, each in heard.items()}
        highest_pu = max(standpoint.highest_pu or 0.0, *seen_pu.values())
        return all(seen_pu[name] < highest_pu - _HIDDEN_PU for name in standpoint.powers)


class _Split:
    """Divides a cap on the whole fleet's P among the inverters that can be held to a share."""

    def __init__(
        self,
        ratings_va: Mapping[str, float],
        heard: Mapping[str, Heard],
        powers: Mapping[str, tuple[float, float]],
    ) -> None:
        heard_va = {name: va for name, va in ratings_va.items() if name in heard}
        self._planned_w = {
            name: max(p_w, 0.0)
            for name, (p_w, _) in powers.items()
            if heard[name].body.offer.curtailable
        }
        self._headroom_w = {
            name: max(ratings_va[name] - p_w, 1.0) for name, p_w in self._planned_w.items()
        }
        self._others_w = sum(heard[name].body.p_w for name in heard_va.keys() - self._planned_w)
        self.rating_va = sum(heard_va.values())
        self._heard_share = self.rating_va / (sum(ratings_va.values()) or 1.0)
        self.total_w = sum(self._planned_w.values()) + self._others_w

    def of(self, cap_w: float) -> dict[str, float]:
        """Each keeps its planned P if that fits. A silent inverter's part of the cap stays free."""
        if cap_w == inf:
            return {}
        free_w = max(cap_w * self._heard_share - self._others_w, 0.0)
        planned_w, headroom_w = sum(self._planned_w.values()), sum(self._headroom_w.values())
        kept, spare_w = min(free_w / (planned_w or 1.0), 1.0), max(free_w - planned_w, 0.0)
        return {
            name: round(kept * p_w + spare_w * self._headroom_w[name] / headroom_w)
            for name, p_w in self._planned_w.items()
        }


def _cap_w(limits: SiteLimits) -> float:
    """On the generation, if nothing is consumed."""
    return min(cap for cap in (limits.generation_w, limits.export_w, inf) if cap is not None)
