"""The node's core: a snapshot in, a decision out. No I/O, no clock, no global randomness."""

import zlib
from math import inf

from msgspec import structs

from controller.alarms import ModeAndAlarms
from controller.config import NodeConfig
from controller.laws import NodeContext, View
from controller.node import modes
from controller.node.commands import CommandHandler, command_refusal
from controller.node.cycle import Action, Decision, Snapshot
from controller.node.modes import Situation
from controller.node.pacing import Pacing
from controller.node.readings import plausible_voltages, with_stuck_phases_lifted
from controller.node.reporting import Curtailment, lacking_control, phase_alarm, telemetry_of
from controller.node.scaling import scale_view
from controller.node.senders import senders_by_topic
from controller.node.sensing import Sensing
from controller.node.supervisor import LawSupervisor
from controller.node.tracking import SetpointTracker, has_visible_gap
from controller.peers import Inbox
from controller.safety import Gate
from controller.saved_state import saved_as
from protocols.device import RELEASED, Control, DeviceInfo, Measurement, Setpoint
from protocols.mqtt import topics
from protocols.mqtt.messages import CommandResult, Delivery, Mode

MISSED_READINGS = 3  # in a row are ridden out; at a short period, as many as fit into a second
_LONGEST_NIGHT_S = 22 * 3600
_LONGEST_DEAD_TIME_S = 60.0
_CONTROLLING_MODES = ("active", "fallback", "manual", "paused")


@saved_as(
    "node",
    mode_and_alarms="standing",
    inbox="inbox",
    supervisor="_supervisor",
    commands="_commands",
    tracker="_tracker",
    device="_device",
    setpoint="_setpoint",
    setpoint_before="_setpoint_before",
    limited="_limited",
    seq="_seq",
    controlled_s="_controlled_s",
    answered_s="_answered_s",
    last_volts="_last_volts",
    last_p_w="_last_p_w",
    last_q_var="_last_q_var",
    pacing="_pacing",
    curtailment="_curtailment",
    held_s="_held_s",
)
class NodeCore:
    """`boot` tells this run of the node from every other, and seeds the law.

    In `open_loop` the readings do not answer to this core's setpoints, as in a replay.
    """

    def __init__(self, config: NodeConfig, boot: str, *, open_loop: bool = False) -> None:
        self.config = config
        self.boot = boot
        choice = config.law_choice
        self.standing = ModeAndAlarms(modes.INITIAL)
        self.inbox = Inbox(choice.kind, config.silence_s)
        self._nominal_v = config.nominal_voltage_v
        context = NodeContext(
            config.node,
            config.period_s,
            self._nominal_v,
            config.voltage_band_pu,
            zlib.crc32(f"{config.node}/{boot}".encode()),
            config.read_only,
            config.read_only or open_loop,
        )
        # Longer than one message stays good, so that a lone one cannot end a fallback.
        probation_s = config.silence_s + 1.5 * config.period_s
        self._supervisor = LawSupervisor(choice, context, config.fallback, boot, probation_s)
        self._commands = CommandHandler(command_refusal(config))
        self._tracker = SetpointTracker(config.period_s)
        self._sensing = Sensing(config)
        self._curtailment = Curtailment()
        self._expects_following = not context.open_loop
        self._pacing = Pacing(config, self._expects_following)
        self._senders = senders_by_topic(config)
        self._command_topic = topics.topic(config.site, config.node, topics.COMMAND)
        self._grace_s = max((MISSED_READINGS + 0.5) * config.period_s, 1.0)
        self._device: DeviceInfo | None = None
        self._gate = Gate(DeviceInfo(), config.limits, self._nominal_v)
        self._setpoint = self._setpoint_before = RELEASED
        self._limited: tuple[str, ...] = ()
        self._seq = 0
        self._controlled_s = self._answered_s = -inf
        self._last_volts: tuple[float, ...] = ()  # the newest that could be believed
        self._last_p_w = self._last_q_var = 0.0
        self._held_s: dict[Control, float] = {}  # when Q and a P target were last held

    @property
    def subscriptions(self) -> tuple[str, ...]:
        return (*self._senders, self._command_topic)

    @property
    def neighbours(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(sender for sender, _ in self._senders.values()))

    def start_law(self) -> None:
        """Build the law now and not at the first reading, for a checkpoint to be laid over it."""
        self._supervisor.running_law()

    def after_restore(self) -> None:
        self._gate = Gate(self._device or DeviceInfo(), self.config.limits, self._nominal_v)

    def step(self, snapshot: Snapshot) -> Decision:
        alarms = dict(snapshot.alarms)
        self._note_device(snapshot, alarms)
        self._note_held(snapshot.now_s)
        measured, volts_before = self._sensing.measurement(snapshot), self._last_volts
        self._note_readings(snapshot, measured)
        trouble = self._trouble(snapshot, measured)
        results = self._read_messages(snapshot, None if trouble else measured)
        action: Action
        if trouble is None and measured is not None:
            mode, reason, action, peer = self._control(snapshot, measured, volts_before, alarms)
        else:
            mode, reason, action = self._hold_or_release(snapshot.now_s, trouble, alarms)
            peer = None
        events = self.standing.update(snapshot.time_s, mode, reason, alarms)
        self._seq += 1
        measured, held = measured or Measurement(), self._setpoint
        curtailing = self._curtailment.update(held.p_limit_w, measured.p_w, self._gate.envelope)
        telemetry = telemetry_of(
            self._seq,
            snapshot.time_s,
            self.standing,
            measured,
            held,
            self._nominal_v,
            curtailing and not self.config.read_only,
            self._limited,
        )
        lagging: tuple[Control, ...] = self._tracker.lagging if action == "reassert" else ()
        return Decision(action, self._setpoint, telemetry, peer, events, results, lagging)

    def wind_down(self, snapshot: Snapshot, dt_s: float) -> Setpoint:
        """The next setpoint of a daemon that is stopping."""
        self._note_device(snapshot, {})
        self._note_readings(snapshot, self._sensing.measurement(snapshot))
        self._release_blindly(dt_s)
        return self._setpoint

    def _note_held(self, now_s: float) -> None:
        if self._setpoint.q_var is not None:
            self._held_s["q"] = now_s
        if self._setpoint.p_set_w is not None:
            self._held_s["p_set"] = now_s

    def _note_readings(self, snapshot: Snapshot, measured: Measurement | None) -> None:
        if measured is not None:
            volts = self._sensing.for_the_gate(snapshot, measured).phase_voltages_v
            self._last_volts = plausible_voltages(volts, self._nominal_v) or self._last_volts
            most_va = 2 * self._gate.envelope.rating_va
            if measured.p_w is not None and abs(measured.p_w) <= most_va:
                self._last_p_w = measured.p_w
            if measured.q_var is not None and abs(measured.q_var) <= most_va:
                self._last_q_var = measured.q_var

    def _release_blindly(self, dt_s: float) -> None:
        """One ramp step, judged by the last known voltage. Without one, nothing moves."""
        held = self._setpoint
        p_w = self._last_p_w if held.p_w is None else held.p_w
        # A Q that lags behind its setpoint may still be holding P on the rating circle.
        q_var = None if held.q_var is None else max(held.q_var, self._last_q_var, key=abs)
        assumed = Measurement(self._last_volts, p_w, q_var)
        verdict = self._gate.release(held, assumed, dt_s)
        self._setpoint = self._setpoint_before = verdict.setpoint
        self._limited = verdict.limited

    def _note_device(self, snapshot: Snapshot, alarms: dict[str, str]) -> None:
        device = snapshot.device
        if device is not None and device is not self._device:
            self._device = device
            self._gate = Gate(device, self.config.limits, self._nominal_v)
        if snapshot.write_error:
            alarms["write-failed"] = snapshot.write_error
        # The ramp goes on from what the device has.
        if snapshot.in_force is not None and self._expects_following:
            self._setpoint = snapshot.in_force
        elif snapshot.write_error:  # a recording of release 0.1.0 does not say what that is
            self._setpoint = self._setpoint_before
        if snapshot.meter_error:
            alarms["no-meter"] = snapshot.meter_error

    def _trouble(
        self, snapshot: Snapshot, measured: Measurement | None
    ) -> tuple[Situation, str] | None:
        if measured is None or snapshot.measurement is None or self._device is None:
            is_night = snapshot.now_s - self._answered_s < _LONGEST_NIGHT_S
            overslept = self.standing.mode == "asleep" and not is_night
            situation = Situation.BAD_READINGS if overslept else Situation.DEVICE_SILENT
            return situation, snapshot.device_error or "the device does not answer"
        self._answered_s = snapshot.now_s
        if measured.asleep:
            return Situation.DEVICE_ASLEEP, "the inverter is off for the night"
        if flaw := self._sensing.flaw(snapshot, measured, self._device):
            return Situation.BAD_READINGS, flaw
        if self._tracker.is_frozen(snapshot.measurement):
            return (
                Situation.BAD_READINGS,
                "the readings are frozen: the setpoint moved, they did not",
            )
        return None

    def _read_messages(
        self, snapshot: Snapshot, measured: Measurement | None
    ) -> tuple[CommandResult, ...]:
        now_s, inbox = snapshot.now_s, self.inbox
        results: tuple[CommandResult, ...] = ()
        for delivery in snapshot.deliveries:
            if (known := self._senders.get(delivery.topic)) is not None:
                inbox.receive(known[0], delivery, known[1], now_s)
            elif delivery.topic == self._command_topic:
                result = self._receive_command(delivery, snapshot, measured)
                results += (result,) if result else ()
        if inbox.heard:
            inbox.expire(now_s)
        return results

    def _receive_command(
        self, delivery: Delivery, snapshot: Snapshot, measured: Measurement | None
    ) -> CommandResult | None:
        gate, held = self._gate, self._setpoint
        envelope = gate.envelope if self.standing.mode in _CONTROLLING_MODES else None
        seen = structs.replace(measured or Measurement(), phase_voltages_v=self._last_volts)
        return self._commands.receive(
            delivery, snapshot.now_s, envelope, held, lambda asked: gate.obstacle(asked, held, seen)
        )

    def _hold_or_release(
        self, now_s: float, trouble: tuple[Situation, str] | None, alarms: dict[str, str]
    ) -> tuple[Mode, str, Action]:
        situation, reason = trouble or (Situation.DEVICE_SILENT, "")
        standing = self.standing
        if situation is not Situation.DEVICE_ASLEEP and now_s - self._controlled_s < self._grace_s:
            alarms.update(standing.alarms)
            return standing.mode, standing.reason or "", "hold"
        # After a freeze of the daemon the last voltage is old, so the first cycle moves nothing.
        self._release_blindly(self.config.period_s if self._controlled_s == -inf else 0.0)
        self._controlled_s = -inf
        self._pacing.interrupt()
        self._tracker.reset()
        mode = modes.next_mode(standing.mode, situation)
        if mode == "asleep":
            alarms.clear()  # a meter or a write that fails at night needs no alarm
        elif situation is Situation.BAD_READINGS:
            alarms["bad-readings"] = reason
        return mode, reason, "abandon"

    def _control(
        self,
        snapshot: Snapshot,
        measured: Measurement,
        volts_before: tuple[float, ...],
        alarms: dict[str, str],
    ) -> tuple[Mode, str, Action, bytes | None]:
        config, now_s = self.config, snapshot.now_s
        elapsed_s, self._controlled_s = now_s - self._controlled_s, now_s
        # Never more than one period's worth, however long the cycle was held up.
        dt_s = min(elapsed_s, config.period_s) or config.period_s
        reassert = self._expects_following and self._follow(now_s, snapshot.measurement or measured)
        mode, reason, request, peer = self._request(snapshot, measured, dt_s, alarms)
        if len(volts := measured.phase_voltages_v) > 1:
            is_raised = "phase-voltage" in self.standing.alarms
            if text := phase_alarm(volts, self._nominal_v, config.limits, is_raised):
                alarms["phase-voltage"] = text
        measured = self._sensing.for_the_gate(snapshot, measured)
        if mode == "active" and self._supervisor.finds_reading_stuck_low:
            low_v = config.limits.voltage_min_pu * self._nominal_v
            measured = with_stuck_phases_lifted(measured, volts_before, low_v)
        if request == RELEASED:
            verdict = self._gate.release(self._setpoint, measured, dt_s)
        else:
            released = [c for c, s in self._held_s.items() if 0 < now_s - s < _LONGEST_DEAD_TIME_S]
            verdict = self._gate.admit(request, self._setpoint, measured, dt_s, released)
        self._setpoint_before, self._setpoint = self._setpoint, verdict.setpoint
        self._limited = verdict.limited
        if self._pacing.alarm and mode in ("active", "fallback"):
            alarms["oscillating"] = self._pacing.alarm
            self._limited += ("calming",)
        if "voltage" in verdict.limited and mode in ("manual", "paused"):
            alarms["command-blocked"] = "the voltage is past a hard limit, so the command waits"
        if axis := self._tracker.ignored:
            alarms["not-followed"] = f"the {axis} setpoint is acknowledged but not followed"
        if verdict.limited and (
            text := lacking_control(verdict.limited, self._device, self._gate.envelope)
        ):
            alarms["no-control"] = text
        return mode, reason, "reassert" if reassert else "write", peer

    def _follow(self, now_s: float, reading: Measurement) -> bool:
        """Compare the reading with the setpoint in force. True if that must be asserted again."""
        cadence, held, envelope = self._pacing.cadence, self._setpoint, self._gate.envelope
        if not envelope.controls:
            return False
        has_moved = held != self._setpoint_before
        cadence.observe(now_s, reading, has_moved and has_visible_gap(held, reading, envelope))
        may_yet_refresh = cadence.may_yet_refresh(now_s)
        if not self._tracker.needs_reassert(now_s, held, reading, envelope, may_yet_refresh):
            return False
        if cadence.refresh_s is not None and self._tracker.ignored is None:
            return False  # a slow device always shows the setpoint late
        cadence.note_reassert(now_s)
        return True

    def _request(
        self, snapshot: Snapshot, measured: Measurement, dt_s: float, alarms: dict[str, str]
    ) -> tuple[Mode, str, Setpoint, bytes | None]:
        """The mode, its reason, what is asked of the gate, and the law's message."""
        now_s, supervisor, pacing = snapshot.now_s, self._supervisor, self._pacing
        step_s = pacing.begin_step(now_s, dt_s)
        view = self._view(snapshot, measured, step_s or dt_s)
        situation, proposal, peer = (
            supervisor.repeat(alarms) if step_s is None else supervisor.propose(view, alarms)
        )
        ordered = self._commands.setpoint(now_s)
        if self._commands.is_paused(now_s):
            situation = Situation.PAUSE_ORDERED
        elif ordered is not None:
            situation = Situation.SETPOINT_ORDERED
        mode = modes.next_mode(self.standing.mode, situation)
        if mode not in ("active", "fallback"):
            pacing.request = None
            return mode, "by an operator's command", ordered or RELEASED, peer
        if mode != self.standing.mode and "fallback" in (mode, self.standing.mode):
            pacing.note_handover()
        if (request := pacing.request) is None:
            asked = proposal.setpoint if mode == "active" else supervisor.fall_back(view)
            rating_va = self._gate.envelope.rating_va
            request = pacing.note_request(
                asked or RELEASED, self._setpoint, measured, view.voltage_pu, rating_va
            )
        if mode == "active":
            return mode, "the law is in control", request, peer
        return mode, proposal.reason or "the law is recovering", request, peer

    def _view(self, snapshot: Snapshot, measured: Measurement, dt_s: float) -> View:
        config, nominal_v = self.config, self._nominal_v
        phases_pu = tuple([phase_v / nominal_v for phase_v in measured.phase_voltages_v])
        demand_w, demand_var = self._sensing.demand(snapshot, measured)
        view = View(
            snapshot.now_s,
            dt_s,
            sum(phases_pu) / len(phases_pu),
            phases_pu,
            measured.p_w or 0.0,  # never None here: flaw_of has seen it
            measured.q_var,
            self._gate.envelope,
            self._setpoint,
            self.standing.mode == "active",
            self.inbox.heard,
            self._limited,
            measured.soc_pct,
            demand_w,
            demand_var,
        )
        return view if config.power_scale == 1 else scale_view(view, config.power_scale)
