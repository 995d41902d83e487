"""The schedule law's three plans side by side, evaluated, and checked by the AC power flow."""

import math
from collections.abc import Callable, Iterable
from typing import Any, get_args

import numpy as np
from msgspec import structs

from controller.laws.schedule.planner.describe import describe
from controller.laws.schedule.planner.planning import InfeasibleError, PlannedPeriod, Planner
from controller.laws.schedule.settings import PlanKind, SchedulePlan
from controller.laws.schedule.solver.market import Dispatch, Floats, Forecast, Market, Outcomes
from controller.laws.schedule.solver.solving import breach_pu
from protocols.errors import InputError
from simulator.grid.flow import AcFlow, FlowError, FlowResult
from simulator.grid.model import Connection
from simulator.plant.tally import is_in_band
from simulator.scenario import Scenario
from simulator.scenario.feeder import describe_feeder, placing_law_errors

FORMAT = 1

_KINDS: tuple[PlanKind, ...] = get_args(PlanKind)


class Study:
    """`on_progress` hears the share of the evaluation that is done."""

    def __init__(
        self,
        scenario: Scenario,
        method: str | None = None,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> None:
        if not isinstance(settings := scenario.law.settings, SchedulePlan):
            raise InputError(
                f"{scenario.document.path}: its law is {scenario.law.kind}; write "
                "law: {kind: schedule}, or choose a schedule under 'laws' with --law"
            )
        settings = structs.replace(settings, method=method or settings.method)
        self._scenario, self._settings = scenario, settings
        self._on_progress = on_progress
        self._evaluations: dict[tuple[bool, bytes], dict[str, Any] | None] = {}
        with placing_law_errors(scenario):
            self._description = describe(settings, describe_feeder(scenario))
        self.notes = [*scenario.notes, *self._description.notes]
        self.market = Market(self._description.system, scenario.file.voltage_band_pu)
        self.planner = Planner(self.market, settings, scenario.file.seed)

    def document(self) -> dict[str, Any]:
        """What `--json` prints. Only the plan that would run live has to be feasible."""
        system, plans = self.market.system, dict[str, Any]()
        with placing_law_errors(self._scenario):
            chosen = self.planner.plan(self._settings.plan)
        for kind in _KINDS:
            try:
                periods = chosen if kind == self._settings.plan else self.planner.plan(kind)
                plans[kind] = self._plan(kind, periods)
            except InfeasibleError as error:
                plans[kind] = {"infeasible": str(error), "profit": None}
        return {
            "format": FORMAT,
            "method": self._settings.method,
            "live_plan": self._settings.plan,
            "plan_period_s": system.plan_period_s,
            "voltage_band_pu": self.market.band_pu,
            "owners": system.owners,
            "units": {unit.name: {"owner": unit.owner, "kind": unit.kind} for unit in system.units},
            "plans": plans,
        }

    def _plan(self, kind: PlanKind, periods: list[PlannedPeriod]) -> dict[str, Any]:
        flow = _Flow(self._scenario, self.market)
        profit = np.sum([period.expected_profit() for period in periods], axis=0)
        check, listed = _AcCheck(self.market), []
        for period in periods:
            state = flow.as_forecast(period)
            span_pu = (state.voltage_min_pu, state.voltage_max_pu) if state else (math.nan,) * 2
            check.add(1.0, *span_pu)
            listed.append(self._period(period, state))
        # The two games often choose the same first stage, and then fare the same.
        base_kw = np.round([period.dispatch.base_kw for period in periods], 9) + 0.0
        stage = kind == "centralised", base_kw.tobytes()
        if stage not in self._evaluations:
            self._evaluations[stage] = self._evaluation(kind, periods, flow)
        return {
            "infeasible": None,
            "profit": self._by_owner(profit),
            "total_profit": _rounded(profit.sum()),
            "scenarios": max(len(period.outcomes) - 1 for period in periods),
            "ac_check": check.result(),
            "evaluation": self._evaluations[stage],
            "periods": listed,
        }

    def _period(self, period: PlannedPeriod, state: FlowResult | None) -> dict[str, Any]:
        market, forecast, dispatch = self.market, period.forecast, period.dispatch
        units, renewables = ([u.name for u in some] for some in (market.units, market.renewables))
        start_s = self._description.delay_s + forecast.index * market.system.plan_period_s
        return {
            "start_s": _rounded(start_s),
            "profit": self._by_owner(period.expected_profit()),
            "forecast_w": _named(renewables, 1e3 * forecast.renewable_kw, 1),
            "p_w": _named(units, 1e3 * dispatch.base_kw, 1),
            "q_var": _named(units, 1e3 * dispatch.q_kvar[0], 1),
            "import_w": _named(market.system.owners, 1e3 * forecast.import_kw(dispatch.base_kw), 1),
            "voltage_min_pu": _rounded(dispatch.voltage_pu[0].min()),
            "voltage_max_pu": _rounded(dispatch.voltage_pu[0].max()),
            "ac": state
            and {
                "voltage_min_pu": _rounded(state.voltage_min_pu),
                "voltage_max_pu": _rounded(state.voltage_max_pu),
                "import_w": _rounded(state.source_p_w, 1),
                "loss_w": _rounded(state.loss_w, 1),
            },
        }

    def _evaluation(
        self, kind: PlanKind, periods: list[PlannedPeriod], flow: "_Flow"
    ) -> dict[str, Any] | None:
        if not self._settings.evaluation_scenarios:
            return None
        mean, variance = np.zeros((2, len(self.market.system.owners)))
        check, count, breached = _AcCheck(self.market), 0, 0.0
        for done, period in enumerate(periods):
            self._on_progress((_KINDS.index(kind) + done / len(periods)) / len(_KINDS))
            profits, chances = [], []
            for outcomes, dispatch in self.planner.evaluate(kind, period):
                profits.append(period.forecast.profit(outcomes, dispatch))
                chances.append(outcomes.probability)
                breached += outcomes.probability[breach_pu(self.market, dispatch).any(axis=1)].sum()
                spans_pu = flow.voltage_spans(period.forecast, outcomes, dispatch).tolist()
                for chance, span_pu in zip(outcomes.probability.tolist(), spans_pu, strict=True):
                    check.add(chance, *span_pu)
            profit, count = np.vstack(profits), max(count, sum(map(len, chances)))
            mean += np.concatenate(chances) @ profit
            if not self._settings.errors and len(profit) > 1:  # given ones are no sample
                variance += profit.var(axis=0, ddof=1) / len(profit)
        return {
            "scenarios": count,
            "profit": self._by_owner(mean),
            "total_profit": _rounded(mean.sum()),
            "standard_error": self._by_owner(np.sqrt(variance)),
            "infeasible_share": _rounded(breached / len(periods)),
            "ac_check": check.result(),
        }

    def _by_owner(self, values: Floats) -> dict[str, float]:
        return _named(self.market.system.owners, values)


class _Flow:
    """The scenario's whole grid, with the losses and phases that the plan leaves out."""

    def __init__(self, scenario: Scenario, market: Market) -> None:
        specs = {inverter.name: inverter for inverter in scenario.inverters}
        units = [specs[unit.name] for unit in (*market.units, *market.renewables)]
        self._flow = AcFlow(scenario.grid, [Connection(unit.bus, unit.phase) for unit in units])
        self._file = scenario.file
        # A load that no source reaches draws nothing, whichever factor it gets.
        self._load_buses = np.array(
            [market.bus_index.get(load.bus, 0) for load in scenario.grid.loads], dtype=np.intp
        )

    def as_forecast(self, period: PlannedPeriod) -> FlowResult | None:
        """None if the voltage collapses."""
        p_w, q_var = _injections(period.forecast, period.outcomes, period.dispatch)
        try:
            return self._flow.solve(p_w[0], q_var[0], **self._conditions(period.forecast))
        except FlowError:
            return None

    def voltage_spans(self, forecast: Forecast, outcomes: Outcomes, dispatch: Dispatch) -> Floats:
        injections = _injections(forecast, outcomes, dispatch)
        return self._flow.voltage_spans(*injections, **self._conditions(forecast))

    def _conditions(self, forecast: Forecast) -> dict[str, Any]:
        scale = self._file.load_scale * forecast.load_factor[self._load_buses]
        return {
            "load_p_scale": scale,
            "load_q_scale": scale,
            "source_voltage_pu": self._file.source_voltage_pu,
        }


def _injections(
    forecast: Forecast, outcomes: Outcomes, dispatch: Dispatch
) -> tuple[Floats, Floats]:
    """W and var, outcomes x units, with the dispatchable ones first."""
    free_kw = forecast.renewable_kw + outcomes.error_kw
    p_kw = np.hstack([dispatch.base_kw + dispatch.redispatch_kw, free_kw])
    return 1e3 * p_kw, 1e3 * np.hstack([dispatch.q_kvar, 0 * free_kw])


class _AcCheck:
    def __init__(self, market: Market) -> None:
        self._band_pu = market.band_pu
        self._low_pu, self._high_pu = math.inf, -math.inf
        self._weight = self._outside = self._unsolved = 0.0

    def add(self, weight: float, low_pu: float, high_pu: float) -> None:
        """The voltages are NaN where the power flow has no solution."""
        self._weight += weight
        if math.isnan(low_pu):
            self._outside += weight
            self._unsolved += weight
            return
        self._low_pu, self._high_pu = min(self._low_pu, low_pu), max(self._high_pu, high_pu)
        self._outside += weight * (not is_in_band(low_pu, high_pu, self._band_pu))

    def result(self) -> dict[str, Any]:
        is_known = math.isfinite(self._low_pu)
        return {
            "in_band": not self._outside,
            "voltage_min_pu": _rounded(self._low_pu) if is_known else None,
            "voltage_max_pu": _rounded(self._high_pu) if is_known else None,
            "out_of_band_share": _rounded(self._outside / self._weight),
            "unsolved_share": _rounded(self._unsolved / self._weight),
        }


def _rounded(value: float, digits: int = 6) -> float:
    return round(float(value), digits) + 0.0


def _named(names: Iterable[str], values: Floats, digits: int = 6) -> dict[str, float]:
    return {name: _rounded(value, digits) for name, value in zip(names, values, strict=True)}
