"""The three plans, and how a plan fares in outcomes that it was not made for."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.laws.schedule.planner import outcomes
from controller.laws.schedule.settings import PlanKind, SchedulePlan
from controller.laws.schedule.solver.market import (
    Dispatch,
    Floats,
    Forecast,
    Market,
    Outcomes,
    gather,
)
from controller.laws.schedule.solver.model import Task
from controller.laws.schedule.solver.program import UnsolvedError
from controller.laws.schedule.solver.solving import solve, worst_breach
from protocols.errors import FieldError

_PLANNING, _EVALUATION = 0, 1  # two streams of random numbers, so that the second is fresh
_BATCH = 250  # outcomes in one program; more are slower to solve, fewer to build


class InfeasibleError(FieldError):
    """No plan of the kind holds the band."""


@dataclass(frozen=True)
class PlannedPeriod:
    forecast: Forecast
    outcomes: Outcomes  # the forecast itself comes first
    dispatch: Dispatch

    def expected_profit(self) -> Floats:
        """By owner. A plan that knows of no other outcome expects the forecast."""
        profit = self.forecast.profit(self.outcomes, self.dispatch)
        expected: Floats = self.outcomes.probability @ profit if len(profit) > 1 else profit[0]
        return expected


class Planner:
    def __init__(self, market: Market, settings: SchedulePlan, seed: int) -> None:
        self.market = market
        self._settings = settings
        self._seed = seed
        self._rating_kw = gather(market.renewables, "p_max_kw")

    def plan(self, kind: PlanKind) -> list[PlannedPeriod]:
        """Raises InfeasibleError, with the bus at fault."""
        if kind == "deterministic":
            tasks = [Task(forecast, forecast.itself()) for forecast in self.market.periods]
        else:
            tasks = self._stochastic_tasks
        is_linked = any(unit.storage for unit in self.market.units)
        groups = [tasks] if is_linked else [[task] for task in tasks]
        return [period for group in groups for period in self._plan_together(group, kind)]

    def evaluate(
        self, kind: PlanKind, period: PlannedPeriod
    ) -> Iterator[tuple[Outcomes, Dispatch]]:
        """Fresh outcomes in batches, each with the best second stage after this first one."""
        forecast = period.forecast
        fresh = self._outcomes(forecast, self._settings.evaluation_scenarios, _EVALUATION)
        for first in range(0, len(fresh), _BATCH):
            batch = fresh[first : first + _BATCH]
            # They no longer share a decision, so weights would only blunt the solver's tolerances.
            alike = Outcomes(batch.error_kw, np.ones(len(batch)))
            task = Task(forecast, alike, period.dispatch.base_kw)
            yield batch, solve(self.market, [task], centralised=kind == "centralised")[0]

    @cached_property
    def _stochastic_tasks(self) -> list[Task]:
        settings, tasks = self._settings, []
        for forecast in self.market.periods:
            few = self._outcomes(forecast, settings.scenarios, _PLANNING)
            if not settings.errors:
                few = outcomes.reduce_backward(few, settings.reduced_scenarios)
                few = outcomes.recentre(few, forecast.renewable_kw, self._rating_kw)
            error_kw = np.vstack([forecast.itself().error_kw, few.error_kw])
            tasks.append(Task(forecast, Outcomes(error_kw, np.append(0.0, few.probability))))
        return tasks

    def _outcomes(self, forecast: Forecast, count: int, stream: int) -> Outcomes:
        if self._settings.errors:
            return outcomes.given(self._settings.errors, forecast.renewable_kw, self._rating_kw)
        random = np.random.default_rng([self._seed, stream, forecast.index])
        return outcomes.draw(forecast.renewable_kw, self._rating_kw, count, random)

    def _plan_together(self, tasks: list[Task], kind: PlanKind) -> list[PlannedPeriod]:
        centralised, by_milp = kind == "centralised", self._settings.method == "milp"
        try:
            dispatches = solve(self.market, tasks, centralised=centralised, by_milp=by_milp)
        except UnsolvedError as error:
            if not by_milp:
                raise
            with suppress(UnsolvedError):  # a MILP cannot say why it is infeasible
                self._check_band(tasks, solve(self.market, tasks, centralised=centralised), kind)
            raise UnsolvedError(f"the MILP found no {kind} plan: {error}; use method: lp") from None
        self._check_band(tasks, dispatches, kind)
        pairs = zip(tasks, dispatches, strict=True)
        return [PlannedPeriod(task.forecast, task.outcomes, dispatch) for task, dispatch in pairs]

    def _check_band(self, tasks: list[Task], dispatches: list[Dispatch], kind: PlanKind) -> None:
        market = self.market
        for task, dispatch in zip(tasks, dispatches, strict=True):
            if (breach := worst_breach(market, dispatch)) is None:
                continue
            error_kw = task.outcomes.error_kw[breach[0]].sum()
            when = "with wind and sun as forecast"
            if abs(error_kw) > 1e-6:
                direction = "above" if error_kw > 0 else "below"
                when = f"if wind and sun come {abs(error_kw):,.4g} kW {direction} the forecast"
            cure = "change source_voltage_pu or voltage_band_pu, or add a unit near that bus"
            if kind != "centralised" and self._central_plan_holds(tasks):
                cure = (
                    "the microgrids' own best plans cause it, and the operator cannot overrule "
                    "them; change their prices, or set plan: centralised"
                )
            raise InfeasibleError(
                f"the {kind} plan is infeasible: in period {task.forecast.index + 1}, "
                f"{breach[1]}, {when}; {cure}"
            )

    def _central_plan_holds(self, tasks: list[Task]) -> bool:
        dispatches = solve(self.market, tasks, centralised=True)
        return not any(worst_breach(self.market, dispatch) for dispatch in dispatches)
