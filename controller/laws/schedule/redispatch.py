"""The second stage, live: the one outcome is what the nodes measure.

The linear model knows nothing of losses, or of loads that leave their forecast. Each bus is
therefore corrected by the model's error at the nodes around it that are heard.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from controller.laws.schedule.messages import Output
from controller.laws.schedule.solver.market import Floats, Market, Outcomes, gather
from controller.laws.schedule.solver.model import Task
from controller.laws.schedule.solver.solving import solve, worst_breach
from controller.laws.schedule.system import CoordinatorSettings, Unit
from controller.safety import clip

# Nodes measure at different moments, so while setpoints move the error is partly false.
_CORRECTION_SHARE = 0.25  # in each cycle
_MOST_CORRECTION_PU = 0.1
_SAME_PU = 1e-5  # less change than this, in voltage or in P over the rating, is not solved again


@dataclass(frozen=True)
class Redispatch:
    setpoints: Mapping[str, tuple[float, float]]  # W and var, by dispatchable unit
    alarms: Mapping[str, str]
    report: Mapping[str, Any]


class Redispatcher:
    def __init__(self, settings: CoordinatorSettings, band_pu: tuple[float, float]) -> None:
        self._settings = settings
        self._market = market = Market(settings.system, band_pu)
        buses = {**{unit.name: unit.bus for unit in settings.system.units}, **settings.meters}
        self._places = {name: market.bus_index[bus] for name, bus in buses.items()}
        self._correction_pu: Floats = np.zeros(len(settings.system.buses))
        self._last: tuple[Floats, Redispatch] | None = None

    def step(self, period: int, outputs: Mapping[str, Output]) -> Redispatch:
        """A node that is not heard is taken to be at its forecast or its base, with no Q."""
        market = self._market
        forecast, units = market.periods[period], market.units
        base_kw = np.array([self._settings.base_kw[period][unit.name] for unit in units], float)
        p_kw, q_kvar = _measured(units, outputs, base_kw)
        free_kw, free_kvar = _measured(market.renewables, outputs, forecast.renewable_kw)
        error_kw = free_kw - forecast.renewable_kw
        obeys = np.array([u.name in outputs and outputs[u.name].follows for u in units], float)

        offset_pu = free_kvar @ market.x_renewables
        modelled_pu = forecast.voltage_pu + error_kw @ market.r_renewables + offset_pu
        self._correct(modelled_pu + p_kw @ market.r_units + q_kvar @ market.x_units, outputs)
        stray_kw, stray_kvar = (1 - obeys) * (p_kw - base_kw), (1 - obeys) * q_kvar
        offset_pu += self._correction_pu + stray_kw @ market.r_units + stray_kvar @ market.x_units

        rating_kw = np.maximum(gather([*market.renewables, *units], "p_max_kw"), 1e-3)
        facts = np.hstack([period, obeys, offset_pu, np.append(error_kw, stray_kw) / rating_kw])
        if self._last is None or np.abs(facts - self._last[0]).max() > _SAME_PU:
            outcome = Outcomes(error_kw[None], np.ones(1))
            task = Task(forecast, outcome, base_kw, obeys, stray_kw, offset_pu)
            self._last = facts, self._solve(task, stray_kw)
        return self._last[1]

    def _correct(self, modelled_pu: Floats, outputs: Mapping[str, Output]) -> None:
        errors_pu: defaultdict[int, list[float]] = defaultdict(list)
        for name, place in self._places.items():
            if name in outputs:
                error_pu = outputs[name].voltage_pu - float(modelled_pu[place])
                errors_pu[place].append(clip(error_pu, -_MOST_CORRECTION_PU, _MOST_CORRECTION_PU))
        wanted_pu = self._market.interpolate({at: fmean(seen) for at, seen in errors_pu.items()})
        self._correction_pu += _CORRECTION_SHARE * (wanted_pu - self._correction_pu)

    def _solve(self, task: Task, stray_kw: Floats) -> Redispatch:
        market, forecast = self._market, task.forecast
        (dispatch,) = solve(market, [task], centralised=self._settings.centralised)
        moved_kw, error_kw = dispatch.redispatch_kw[0], task.outcomes.error_kw[0]
        powers = zip(_watts(dispatch.base_kw + moved_kw), _watts(dispatch.q_kvar[0]), strict=True)
        import_kw = forecast.import_kw(dispatch.base_kw + moved_kw + stray_kw, error_kw)
        owners, breach = market.system.owners, worst_breach(market, dispatch)
        report = {
            "forecast_error_w": round(1e3 * float(error_kw.sum()), 1),
            "redispatch_w": round(1e3 * float(moved_kw.sum()), 1),
            "planned_import_w": dict(
                zip(owners, _watts(forecast.import_kw(dispatch.base_kw)), strict=True)
            ),
            "import_w": dict(zip(owners, _watts(import_kw), strict=True)),
        }
        return Redispatch(
            dict(zip((unit.name for unit in market.units), powers, strict=True)),
            {"out-of-band": f"after all the redispatch allowed, {breach[1]}"} if breach else {},
            report,
        )


def _measured(
    units: list[Unit], outputs: Mapping[str, Output], expected_kw: Floats
) -> tuple[Floats, Floats]:
    """P and Q, cut to what each unit can do, so that a wild figure has a bounded effect."""
    p_kw, q_kvar = expected_kw.copy(), np.zeros(len(units))
    for index, unit in enumerate(units):
        if (output := outputs.get(unit.name)) is not None:
            most_kvar = max(unit.p_max_kw, unit.q_max_kvar, -unit.q_min_kvar)
            p_kw[index] = clip(output.p_w / 1e3, unit.p_min_kw, unit.p_max_kw)
            q_kvar[index] = clip((output.q_var or 0.0) / 1e3, -most_kvar, most_kvar)
    return p_kw, q_kvar


def _watts(kilo: Floats) -> list[float]:
    return [round(1e3 * value, 1) + 0.0 for value in kilo.tolist()]
