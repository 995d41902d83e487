"""What a node says about its state."""

from controller.alarms import ModeAndAlarms
from controller.limits import Envelope, Limits
from controller.saved_state import saved_as
from protocols.device import DeviceInfo, Measurement, Setpoint
from protocols.mqtt.messages import Telemetry

_AT_THE_LIMIT = 0.001  # of the rating
_NEAR_THE_LIMIT = 0.01
_UNBALANCE_PU = 0.01
_HYSTERESIS_PU = 0.005


@saved_as("curtailment", peak_w="_peak_w")
class Curtailment:
    """Whether our P limit holds the output back. A node cannot measure the available sun.

    A law may keep its limit just above the sun, so an output that is merely near the limit counts
    only if it has been higher. That covers a device that settles a little below its limit.
    """

    def __init__(self) -> None:
        self._peak_w = 0.0  # since the limit last stood clear of the output

    def update(self, limit_w: float | None, p_w: float | None, envelope: Envelope) -> bool:
        if p_w is None:
            return False
        rating_va = envelope.rating_va
        if limit_w is None or p_w < limit_w - _NEAR_THE_LIMIT * rating_va:
            self._peak_w = p_w
            return False
        self._peak_w = max(self._peak_w, p_w)
        was_cut = self._peak_w > limit_w + _NEAR_THE_LIMIT * rating_va
        is_held = was_cut or p_w >= limit_w - _AT_THE_LIMIT * rating_va
        return is_held and limit_w < envelope.p_max_w


def phase_alarm(
    volts: tuple[float, ...], nominal_voltage_v: float, limits: Limits, is_raised: bool
) -> str | None:
    """Names a phase that is past a hard limit while another is not. The mean hides that."""
    if max(volts) - min(volts) < _UNBALANCE_PU * nominal_voltage_v:
        return None
    slack_pu = _HYSTERESIS_PU if is_raised else 0.0
    low_pu, high_pu = limits.voltage_min_pu + slack_pu, limits.voltage_max_pu - slack_pu
    phases_pu = [phase_v / nominal_voltage_v for phase_v in volts]
    if min(phases_pu) > limits.voltage_max_pu or max(phases_pu) < limits.voltage_min_pu:
        return None
    past = [
        f"L{number} is at {phase_v:.1f} V ({phase_pu:.3f} p.u.)"
        for number, (phase_v, phase_pu) in enumerate(zip(volts, phases_pu, strict=True), start=1)
        if not low_pu <= phase_pu <= high_pu
    ]
    if not past:
        return None
    return (
        f"phase {' and '.join(past)}, outside the hard limits of "
        f"{limits.voltage_min_pu:g} to {limits.voltage_max_pu:g}"
    )


def lacking_control(
    limited: tuple[str, ...], device: DeviceInfo | None, envelope: Envelope
) -> str | None:
    """Says so if the gate had to leave out a control that was asked for."""
    lacking = [rule for rule in limited if rule.endswith("-control")]
    if not lacking or device is None or device.kind == "meter":
        return None
    if not envelope.rating_va:
        return "the device gives no rating; add limits.rating_kva"
    return f"the device lacks what is asked of it: {', '.join(lacking)}"


def telemetry_of(
    seq: int,
    time_s: float,
    standing: ModeAndAlarms,
    measured: Measurement,
    setpoint: Setpoint,
    nominal_voltage_v: float,
    curtailing: bool,
    limited: tuple[str, ...],
) -> Telemetry:
    volts = measured.phase_voltages_v
    voltage_v = sum(volts) / len(volts) if volts else None
    return Telemetry(
        seq,
        time_s,
        standing.mode,
        voltage_v,
        None if voltage_v is None else voltage_v / nominal_voltage_v,
        measured.p_w,
        measured.q_var,
        measured.frequency_hz,
        setpoint.p_w,
        setpoint.q_var,
        setpoint.voltage_v,
        measured.soc_pct,
        curtailing,
        limited,
        tuple(standing.alarms),
        standing.reason if standing.mode in ("fallback", "no-device") else None,
    )
