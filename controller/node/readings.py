"""Whether a measurement can be believed."""

from msgspec import structs

from protocols.device import DeviceInfo, Measurement

PLAUSIBLE_PU = (0.7, 1.3)  # well inside a factor of the square root of three
_PLAUSIBLE_HZ = (40.0, 70.0)
_MAX_OVERLOAD = 1.5
_MAX_POWER_W = 1e12
_ABSENT_PU = 0.05


def without_absent_phases(measured: Measurement, nominal_voltage_v: float) -> Measurement:
    """Single-phase devices often report 0 V for the phases that they do not have."""
    volts, floor_v = measured.phase_voltages_v, _ABSENT_PU * nominal_voltage_v
    for phase_v in volts:
        if phase_v < floor_v and min(volts) < floor_v <= max(volts):
            return structs.replace(measured, phase_voltages_v=_present(volts, floor_v))
    return measured


def _present(volts: tuple[float, ...], floor_v: float) -> tuple[float, ...]:
    return tuple(phase_v for phase_v in volts if not 0 <= phase_v < floor_v)


def plausible_voltages(volts: tuple[float, ...], nominal_voltage_v: float) -> tuple[float, ...]:
    low_v, high_v = PLAUSIBLE_PU[0] * nominal_voltage_v, PLAUSIBLE_PU[1] * nominal_voltage_v
    for phase_v in volts:
        if not low_v <= phase_v <= high_v:
            return _between(volts, low_v, high_v)
    return volts


def _between(volts: tuple[float, ...], low_v: float, high_v: float) -> tuple[float, ...]:
    return tuple(phase_v for phase_v in volts if low_v <= phase_v <= high_v)


def flaw_of(measured: Measurement, device: DeviceInfo, nominal_voltage_v: float) -> str | None:
    """Why control must not rest on this measurement. NaN fails every comparison here."""
    p_w, q_var, frequency_hz = measured.p_w, measured.q_var, measured.frequency_hz
    if measured.tripped:
        return "the device has tripped or reports a fault"
    lacks_q = q_var is None and device.reads_q and "q" in device.controls
    if not measured.phase_voltages_v or p_w is None or lacks_q:
        return "the device gives no reading of voltage, P or Q"
    low_pu, high_pu = PLAUSIBLE_PU
    for phase_v in measured.phase_voltages_v:
        if not low_pu <= phase_v / nominal_voltage_v <= high_pu:
            is_dc = device.kind != "inverter" and q_var is None and frequency_hz is None
            return (
                f"the measured {phase_v:.0f} V does not fit nominal_voltage_v: "
                f"{nominal_voltage_v:g}, which must be the "
                f"{'pole-to-pole' if is_dc else 'line-to-neutral'} voltage"
            )
    rating_va = device.ratings.rating_va or device.ratings.p_max_w
    most_va = _MAX_OVERLOAD * rating_va if rating_va else _MAX_POWER_W
    if not (abs(p_w) <= most_va and abs(q_var or 0.0) <= most_va):
        return "the measured power is implausible for the rating; check the profile's scales"
    if frequency_hz is not None and not _PLAUSIBLE_HZ[0] <= frequency_hz <= _PLAUSIBLE_HZ[1]:
        return f"the measured frequency of {frequency_hz:.1f} Hz is implausible"
    return None


def with_stuck_phases_lifted(
    measured: Measurement, volts_before: tuple[float, ...], least_v: float
) -> Measurement:
    """A phase that has changed since `volts_before` is not stuck, whoever says so."""
    volts = [max(v, least_v) if v in volts_before else v for v in measured.phase_voltages_v]
    return structs.replace(measured, phase_voltages_v=tuple(volts))
