"""A daemon's mode and alarms, and the events that their changes make."""

from controller.saved_state import saved_as
from protocols.mqtt.messages import Event, Mode


@saved_as("mode-and-alarms", mode="mode", reason="reason", alarms="alarms")
class ModeAndAlarms:
    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        self.reason: str | None = None  # None until the first cycle has been reported
        self.alarms: dict[str, str] = {}

    def update(
        self, time_s: float, mode: Mode, reason: str, alarms: dict[str, str]
    ) -> tuple[Event, ...]:
        """A change of the mode or of the set of alarms makes an event. A new reason does not."""
        is_new_mode = mode != self.mode or self.reason is None
        before, self.mode, self.reason, self.alarms = self.alarms, mode, reason, alarms
        if not (is_new_mode or alarms or before):
            return ()
        events = [Event(time_s, "mode", mode, reason, mode)] if is_new_mode else []
        events += [
            Event(time_s, "alarm", name, why, mode)
            for name, why in alarms.items()
            if name not in before
        ]
        events += [
            Event(time_s, "clear", name, "no longer holds", mode)
            for name in before
            if name not in alarms
        ]
        return tuple(events)

    def restate(self, time_s: float) -> tuple[Event, ...]:
        """The present state as events, for listeners that missed the changes."""
        if self.reason is None:
            return ()
        return ModeAndAlarms(self.mode).update(time_s, self.mode, self.reason, self.alarms)


Standing = ModeAndAlarms  # its name in release 0.1.0
