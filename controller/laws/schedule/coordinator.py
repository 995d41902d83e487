"""The coordinator half of the schedule law: the calendar, and each node's order."""

from pathlib import Path
from typing import Any

from controller.laws import CoordinatorContext, CoordinatorLaw, CoordinatorView, Orders, Store
from controller.laws.schedule.messages import Leg, Order
from controller.laws.schedule.start import StartStore
from controller.laws.schedule.system import CoordinatorSettings

_CLOCK_STEP_S = 1.0  # the calendar gains on the monotonic clock by more only when it is set


class ScheduleCoordinator(CoordinatorLaw[CoordinatorSettings]):
    Settings = CoordinatorSettings
    Message = Order

    def __init__(self, settings: CoordinatorSettings, context: CoordinatorContext) -> None:
        from controller.laws.schedule.redispatch import Redispatcher  # a node lacks numpy

        super().__init__(settings, context)
        self._redispatcher = Redispatcher(settings, context.voltage_band_pu)
        self._nodes = dict.fromkeys([*(u.name for u in settings.system.units), *settings.meters])
        given_s = settings.start_time_s
        self._start_time_s: float | None = context.recalled if given_s is None else given_s
        self._lead_s: float | None = None  # of the calendar by which this run noted the start

    @classmethod
    def standby_refusal(cls, settings: CoordinatorSettings) -> str | None:
        if settings.start_time_s is not None:
            return None
        return (
            "a second machine would not know when the plan began; it needs a site with real "
            "devices, and a starts_at or a dated forecast"
        )

    @classmethod
    def open_store(cls, settings: CoordinatorSettings, folder: Path) -> Store | None:
        return StartStore(settings, folder) if settings.start_time_s is None else None

    def step(self, view: CoordinatorView) -> Orders:
        system, records = self.settings.system, []
        outputs = {name: heard.body for name, heard in view.inbox.items() if name in self._nodes}
        lead_s = view.time_s - view.now_s
        if self._start_time_s is None:
            if not outputs:
                return Orders(report={"state": "waiting for a node"})
            self._start_time_s, self._lead_s = view.time_s + self.settings.delay_s, lead_s
            records.append(self._start_time_s)
        elif self._lead_s is not None and abs(lead_s - self._lead_s) > _CLOCK_STEP_S:
            # A Pi learns the date some time after it boots. The plan has not aged by that.
            self._start_time_s, self._lead_s = self._start_time_s + lead_s - self._lead_s, lead_s
            records.append(self._start_time_s)
        elapsed_s = view.time_s - self._start_time_s
        index, into_s = divmod(elapsed_s, system.plan_period_s)
        period, periods = int(index), len(system.periods)
        if period < 0:
            report: dict[str, Any] = {"state": "not begun", "begins_in_s": round(-elapsed_s, 3)}
            return Orders(Order(), report=report, records=records)
        if period >= periods:
            alarms = {"plan-ran-out": "the plan's last period is over; provision a new plan"}
            return Orders(Order(), alarms=alarms, report={"state": "run out"}, records=records)

        now = self._redispatcher.step(period, outputs)
        ends_in_s = system.plan_period_s - into_s
        direct = {
            name: Order(self._legs(name, period, ends_in_s), *now.setpoints.get(name, ()))
            for name in self._nodes
        }
        report = {"state": "running", "period": period + 1, "periods": periods, **now.report}
        return Orders(direct=direct, alarms=now.alarms, report=report, records=records)

    def _legs(self, name: str, period: int, ends_in_s: float) -> tuple[Leg, ...]:
        """The next period goes along, so that a late message leaves no gap between the two."""
        length_s = self.settings.system.plan_period_s
        return tuple(
            Leg(ends_in_s + ahead * length_s, 1e3 * base_kw[name] if name in base_kw else None)
            for ahead, base_kw in enumerate(self.settings.base_kw[period : period + 2])
        )
