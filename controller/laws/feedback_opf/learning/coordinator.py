"""The coordinator half with `model: learn`. With any other model it is the plain coordinator.

A node imports this module for its types, so the arithmetic is loaded only when it is needed.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

from msgspec import structs

from controller.laws import CoordinatorContext, CoordinatorView, Heard, Orders, Store
from controller.laws.feedback_opf.coordinator import Coordinator
from controller.laws.feedback_opf.learning.store import LearnedStore
from controller.laws.feedback_opf.local.writer import Standpoint
from controller.laws.feedback_opf.messages import Order, Report
from controller.laws.feedback_opf.rule import Probe
from controller.laws.feedback_opf.settings import CoordinatorSettings

if TYPE_CHECKING:
    from controller.laws.feedback_opf.learning.learner import Learner
    from controller.laws.feedback_opf.observer import NodesModel, Observer

_CANNOT_LEARN = (
    "no inverter can take a test step, so the feeder cannot be learned yet: none follows the "
    "coordinator, or the voltages leave no room on either side of the band"
)


class LearningCoordinator(Coordinator):
    def __init__(self, settings: CoordinatorSettings, context: CoordinatorContext) -> None:
        self._learner: Learner | None = None
        self._fits_used = 0
        if settings.learn:
            from controller.laws.feedback_opf.learning import learner

            band_pu = settings.aimed_band_pu(context.voltage_band_pu)
            self._learner = learner.Learner(settings, band_pu, context.recalled)
            settings = self._learner.sensitivities.as_settings()
        super().__init__(settings, context)

    @classmethod
    def open_store(cls, settings: CoordinatorSettings, folder: Path) -> Store | None:
        return LearnedStore(folder) if settings.learn else None

    @classmethod
    def standby_refusal(cls, settings: CoordinatorSettings) -> None:
        """A standby learns the feeder for itself when it first takes over."""

    def step(self, view: CoordinatorView) -> Orders:
        if (learner := self._learner) is None:
            return super().step(view)
        heard = {name: each for name, each in view.inbox.items() if self._fits(name, each.body)}
        probes = learner.step(view, heard, is_ringing=bool(self._planner.model.troubles()))
        if probes is not None:
            return self._probing(learner, probes, view, heard)
        if learner.fits != self._fits_used:
            self._fits_used = learner.fits
            super().__init__(learner.sensitivities.as_settings(), self.context)
        slopes = self._observer().slopes
        slopes[:] = learner.sensitivities.rows().reshape(slopes.shape)
        orders = super().step(view)
        report = {**orders.report, "learning": False, "unwatched_buses": None}
        return structs.replace(orders, report=report, records=learner.records(view.now_s))

    def _fits(self, name: str, report: Report) -> bool:
        """The file's ratings may be mere placeholders, so they are no reason to doubt a node."""
        if self._learner is not None and self._ratings_va.get(name):
            return True
        return super()._fits(name, report)

    def _observer(self) -> "Observer":
        return cast("NodesModel", self._planner.model).observer

    def _probing(
        self,
        learner: "Learner",
        probes: Mapping[str, Probe],
        view: CoordinatorView,
        heard: Mapping[str, Heard],
    ) -> Orders:
        """P and Q are for a node of release 0.1.0, which knows no probe: it stays where it is."""
        reports: dict[str, Report] = {
            name: heard[name].body for name in probes if self._ratings_va[name]
        }
        orders = {
            name: Order(report.q_var, max(report.p_w, 0.0), probe=probes[name])
            for name, report in reports.items()
        }
        # Shares go by the ratings, since the probes move the outputs about.
        powers = {name: (0.0, 0.0) for name, report in reports.items() if report.offer}
        orders = self._rules.added_to(orders, view, heard, Standpoint(powers, is_probing=True))
        voltages_pu = [phase_pu for each in heard.values() for phase_pu in each.body.voltages_pu]
        report = {
            "learning": True,
            "learning_pct": learner.progress_pct(),
            "watched_min_pu": min(voltages_pu, default=None),
            "watched_max_pu": max(voltages_pu, default=None),
        }
        alarms = {"cannot-learn": _CANNOT_LEARN} if learner.is_stuck() else {}
        return Orders(direct=orders, alarms=alarms, report=report)
