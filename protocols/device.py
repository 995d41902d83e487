"""What a device is to everything above the registers.

Positive P and Q flow into the grid, and positive Q raises the voltage. A meter's positive P and Q
are consumption. Profiles convert; nothing else does. A value that is not known is None.
"""

from typing import Literal, Protocol

from msgspec import Struct

from protocols.errors import VoltmeshError

Control = Literal["p_limit", "p_set", "q", "voltage"]
DeviceKind = Literal["inverter", "meter", "dc-converter"]


class DeviceError(VoltmeshError):
    """The device did not answer, or refused. The text names the likely cause."""

    was_refused = False  # the device said so itself, so the request will not take effect later


class Measurement(Struct, frozen=True, gc=False):
    # Line to neutral, one for each phase that the device reports. DC has one.
    phase_voltages_v: tuple[float, ...] = ()
    p_w: float | None = None
    q_var: float | None = None
    frequency_hz: float | None = None
    soc_pct: float | None = None
    asleep: bool = False
    tripped: bool = False  # awake, but off the grid by its own protection or a fault
    # Only a hybrid gives these.
    battery_w: float | None = None  # discharging is positive
    grid_w: float | None = None  # at the site's grid connection; export is positive
    p_reach_w: tuple[float, float] | None = None  # the P that its sun and battery allow now


class Ratings(Struct, frozen=True, gc=False):
    """Magnitudes: none is negative."""

    rating_va: float | None = None
    p_max_w: float | None = None
    q_inject_max_var: float | None = None
    q_absorb_max_var: float | None = None
    charge_max_w: float | None = None
    capacity_wh: float | None = None


class Setpoint(Struct, frozen=True, gc=False):
    """One value for each control. None leaves that control to the device."""

    p_limit_w: float | None = None  # a ceiling on generation
    p_set_w: float | None = None  # a signed target; negative charges
    q_var: float | None = None
    voltage_v: float | None = None  # for a converter that forms the voltage

    @property
    def p_w(self) -> float | None:
        """The target if there is one, or else the ceiling."""
        return self.p_limit_w if self.p_set_w is None else self.p_set_w

    def by_control(self) -> dict[Control, float | None]:
        return {
            "p_limit": self.p_limit_w,
            "p_set": self.p_set_w,
            "q": self.q_var,
            "voltage": self.voltage_v,
        }


RELEASED = Setpoint()


class DeviceInfo(Struct, frozen=True):
    kind: DeviceKind = "inverter"
    manufacturer: str | None = None
    model: str | None = None
    serial: str | None = None
    version: str | None = None
    profile: str | None = None
    models: tuple[int, ...] = ()  # SunSpec ids, in order
    ratings: Ratings = Ratings()
    controls: tuple[Control, ...] = ()
    timed_controls: tuple[Control, ...] = ()  # those that the device reverts by itself
    # It takes Q as a power factor, so it gives at most this many var for each W of output.
    q_per_w: float | None = None
    reads_q: bool = True  # False: it has no Q reading at all, so a missing one is no fault
    # What somebody else has set. A P limit here is a ceiling, and each comes back on release.
    standing: Setpoint = RELEASED


class Machine(Protocol):
    """What stands behind a simulated device's registers."""

    @property
    def info(self) -> DeviceInfo: ...

    @property
    def nominal_voltage_v(self) -> float: ...

    def measure(self) -> Measurement:
        """The present values. Raises DeviceError when there are none to give."""

    def command(self, control: Control, value: float | None, revert_s: float | None) -> None:
        """Hold `value` for `revert_s`, or for ever if that is None. A None value releases it."""

    def remaining_s(self, control: Control) -> float | None:
        """Time until the control reverts: infinite without a timer, None when it is not held."""
