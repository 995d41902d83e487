"""When the law takes a step, and how much of that step counts."""

from math import inf

from controller.config import NodeConfig
from controller.node.cadence import Cadence
from controller.node.oscillation import OscillationGuard
from controller.node.scaling import scale_setpoint
from controller.saved_state import saved_as
from protocols.device import Measurement, Setpoint

# A coordinator may slow itself, and gets the time to do so before the node steps in.
_SWINGS_FOR_ALARM, _SWINGS_WITH_A_COORDINATOR = 4, 8


@saved_as(
    "pacing",
    cadence="cadence",
    request="request",
    oscillation="_oscillation",
    stepped_s="_stepped_s",
)
class Pacing:
    """The law waits for each new reading of a slow device, and is slowed if it oscillates."""

    def __init__(self, config: NodeConfig, expects_following: bool) -> None:
        self.cadence = Cadence(config.period_s)
        self.request: Setpoint | None = None  # of the law's last step, if it was in control
        has_coordinator = config.law_choice.law.Coordinator is not None
        swings = _SWINGS_WITH_A_COORDINATOR if has_coordinator else _SWINGS_FOR_ALARM
        self._oscillation = OscillationGuard(swings, config.nominal_voltage_v)
        self._stepped_s = -inf
        self._power_scale = config.power_scale
        self._expects_following = expects_following

    @property
    def alarm(self) -> str | None:
        return self._oscillation.alarm

    def begin_step(self, now_s: float, cycle_s: float) -> float | None:
        """The time that the law's step covers, or None if it has to wait for a new reading."""
        if self.cadence.is_stale(now_s, self._stepped_s):
            return None
        before_s, self._stepped_s, self.request = self._stepped_s, now_s, None
        is_slow = self.cadence.refresh_s is not None and before_s > -inf
        return now_s - before_s if is_slow else cycle_s

    def interrupt(self) -> None:
        self._stepped_s = -inf

    def note_handover(self) -> None:
        """A swing between the law and its fallback comes from lost messages, not from a gain."""
        self._oscillation.forget_swings()

    def note_request(
        self,
        request: Setpoint,
        held: Setpoint,
        measured: Measurement,
        voltage_pu: float,
        rating_va: float,
    ) -> Setpoint:
        """Keeps and returns it in the device's own watts, slowed if the law oscillates."""
        guard = self._oscillation
        if self._power_scale != 1:
            request = scale_setpoint(request, 1 / self._power_scale)
        if self._expects_following:
            guard.observe(held, measured, voltage_pu, rating_va)
        self.request = guard.calm(request, held, measured, rating_va) if guard.alarm else request
        return self.request
