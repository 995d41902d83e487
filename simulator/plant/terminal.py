"""What every simulated device has: a place on the grid, readings, and timed controls."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from random import Random

from msgspec.structs import replace

from protocols.device import Control, DeviceError, DeviceInfo, Measurement
from simulator.plant.behaviour import IDEAL, Behaviour, Hold, Holds
from simulator.plant.events import DeviceFault
from simulator.plant.spec import Noise

LOW_VOLTAGE_V = 230.0  # behind the ideal transformer of a medium-voltage bus
_LOW_VOLTAGE_UP_TO_V = 1000.0


def terminal_voltage_v(bus_voltage_v: float) -> float:
    """The nominal line-to-neutral voltage that an AC device on this bus reports."""
    if bus_voltage_v > _LOW_VOLTAGE_UP_TO_V:
        return LOW_VOLTAGE_V
    return round(bus_voltage_v / math.sqrt(3), 1)


@dataclass(slots=True)
class Ambient:
    """What all devices of a plant share."""

    noise: Noise
    random: Random
    time_s: float = 0.0
    sun_factor: float = 1.0  # on top of the scenario's own scales
    frequency_hz: float | None = None
    failure: str | None = None  # why the grid has no state at present
    held_at_s: float | None = None  # a study may hold the profiles at this time while laws settle

    @property
    def profile_time_s(self) -> float:
        """The time at which every profile of load and sun is read."""
        return self.time_s if self.held_at_s is None else self.held_at_s


class Terminal(ABC):
    """A `Machine`, so the same object stands behind Modbus registers and in virtual time."""

    profile: str | None = None  # the register map that it needs, where SunSpec has none for it

    def __init__(
        self, name: str, info: DeviceInfo, nominal_voltage_v: float, phases: int, ambient: Ambient
    ) -> None:
        self.name = name
        self.info = info
        self.nominal_voltage_v = nominal_voltage_v
        self.phases = phases
        self.voltages_pu: tuple[float, ...] = (0.0,)  # one stands for all phases
        self.p_w = 0.0
        self.q_var = 0.0
        self.fault: DeviceFault | None = None
        self._ambient = ambient
        self._setpoint_step = 0.0  # what its registers round a command to, if they do
        self.behaviour = IDEAL
        self._behaviours: list[Behaviour] = []
        self._bias_pu = self.dead_time_s = self._refresh_offset = 0.0
        self._stuck_v: tuple[float, ...] | None = None
        self._holds = Holds()
        self._ignored: dict[Control, float] = {}  # in its registers, and nowhere else
        self._frozen: Measurement | None = None
        self._refreshed: tuple[int, Measurement] | None = None  # by the number of the refresh

    @property
    def standing_limit_w(self) -> float | None:
        limit_pct = self.behaviour.standing_limit_pct
        if limit_pct is None or limit_pct == 100 or "p_limit" not in self.info.controls:
            return None
        return limit_pct / 100 * (self.info.ratings.p_max_w or 0.0)

    def behave(self, behaviour: Behaviour, begins: bool, seed: int) -> None:
        """Lay `behaviour` over those in force, or take it away again."""
        (self._behaviours.append if begins else self._behaviours.remove)(behaviour)
        limit_before_w = self.standing_limit_w
        now = self.behaviour = reduce(Behaviour.under, self._behaviours, IDEAL)
        draw = Random(f"behaviour/{seed}/{self.name}")
        drawn_pu = draw.gauss(0, 1) * (now.voltage_bias_deviation_pu or 0.0)
        self._bias_pu = (now.voltage_bias_pu or 0.0) + drawn_pu
        drawn_s = draw.random() * (now.dead_time_spread_s or 0.0)
        self.dead_time_s = (now.dead_time_s or 0.0) + drawn_s
        self._refresh_offset = draw.random()  # real devices do not refresh in step
        if now.stuck_voltage_pu is not True:
            self._stuck_v = None
        if (limit_w := self.standing_limit_w) != limit_before_w:
            hold = None if limit_w is None else Hold(limit_w, math.inf, math.inf)
            self._ignored.pop("p_limit", None)
            now_s = self._ambient.time_s  # a limit that is there at the start is already in force
            self._holds.accept("p_limit", hold, now_s, self.dead_time_s if now_s else 0.0)

    def note_message(self) -> None:
        if self.behaviour.timer == "restarts":
            self._holds.restart_timers(self._ambient.time_s)

    def measure(self) -> Measurement:
        if self._ambient.failure:
            raise DeviceError(self._ambient.failure)
        if self.fault is None and self.behaviour is IDEAL:
            self._frozen = None
            return self._read()
        if self.fault == "silent":
            raise DeviceError("the device does not answer")
        if self.fault == "frozen" and self._frozen is not None:
            self.note_message()
            return self._frozen
        reading = self._imperfect_reading()
        self._frozen = reading if self.fault == "frozen" else None
        return reading

    def command(self, control: Control, value: float | None, revert_s: float | None) -> None:
        if value and (step := self._setpoint_step):
            value = round(value / step) * step
        if value is not None and self.fault == "ignoring":
            self._ignored[control] = value
            return
        if self._ignored:
            self._ignored.pop(control, None)
        now_s = self._ambient.time_s
        timer_s = revert_s if revert_s and self.behaviour.timer != "none" else math.inf
        hold = None if value is None else Hold(value, timer_s, now_s + timer_s)
        self._holds.accept(control, hold, now_s, self.dead_time_s)

    def remaining_s(self, control: Control) -> float | None:
        hold = self._holds.accepted(control, self._ambient.time_s)
        return hold.until_s - self._ambient.time_s if hold else None

    def shown(self, control: Control) -> tuple[float, float] | None:
        """The value and the timer (0 for none) that its registers hold, if the control is on."""
        hold = self._holds.accepted(control, self._ambient.time_s)
        if hold is None:
            return (self._ignored[control], 0.0) if control in self._ignored else None
        timer_s = hold.timer_s if math.isfinite(hold.timer_s) else 0.0
        return self._ignored.get(control, hold.value), timer_s

    def accepted(self, control: Control) -> float | None:
        """The setpoint that the converter acts on, or will once its dead time is over."""
        hold = self._holds.accepted(control, self._ambient.time_s)
        return hold.value if hold else None

    def held(self, control: Control) -> float | None:
        """The setpoint that the converter acts on, which is an older one during a dead time."""
        return self._holds.acting(control, self._ambient.time_s)

    def _imperfect_reading(self) -> Measurement:
        self.note_message()
        if not (refresh_s := self.behaviour.refresh_s):
            return self._with_sensor_errors(self._read())
        number = math.floor(self._ambient.time_s / refresh_s + self._refresh_offset)
        if self._refreshed is None or self._refreshed[0] != number:
            self._refreshed = number, self._with_sensor_errors(self._read())
        return self._refreshed[1]

    def _with_sensor_errors(self, reading: Measurement) -> Measurement:
        volts, stuck_pu = reading.phase_voltages_v, self.behaviour.stuck_voltage_pu
        if self._bias_pu:
            bias_v = self._bias_pu * self.nominal_voltage_v
            volts = tuple([phase_v and round(phase_v + bias_v, 2) for phase_v in volts])
        if stuck_pu is True:
            if not self._stuck_v and any(volts):
                self._stuck_v = volts
            volts = self._stuck_v or volts
        elif stuck_pu is not None and stuck_pu is not False:
            volts = (round(stuck_pu * self.nominal_voltage_v, 2),) * len(volts)
        if reading.asleep or volts is reading.phase_voltages_v:
            return reading
        return replace(reading, phase_voltages_v=volts)

    @abstractmethod
    def _read(self) -> Measurement: ...

    def _phase_voltages_v(self) -> tuple[float, ...]:
        """To a hundredth of a volt, as the registers hold them."""
        centivolts, voltages_pu = 100.0 * self.nominal_voltage_v, self.voltages_pu
        if deviation_pu := self._ambient.noise.voltage_pu:
            error_pu = self._ambient.random.gauss(0, deviation_pu)
            voltages_pu = tuple([max(phase_pu + error_pu, 0.0) for phase_pu in voltages_pu])
        if len(voltages_pu) == 1:
            return (round(centivolts * voltages_pu[0]) / 100,) * self.phases
        return tuple([round(centivolts * phase_pu) / 100 for phase_pu in voltages_pu])


class Meter(Terminal):
    """Its P and Q are consumption."""

    def _read(self) -> Measurement:
        return Measurement(
            self._phase_voltages_v(),
            round(self.p_w, 1),
            round(self.q_var, 1),
            self._ambient.frequency_hz,
        )


class Converter(Terminal):
    """A device that feeds the grid. The energies count from the start of the run."""

    available_w = 0.0  # the sun or wind that it could deliver now
    curtailed_w = 0.0
    available_wh = 0.0
    curtailed_wh = 0.0
    soc_pct: float | None = None
    outside: tuple[float, float] | None = None  # the P and Q of a real one that stands in its place

    @property
    def trips(self) -> int:
        """How often its protection has taken it off the grid."""
        return 0

    @property
    def rating_va(self) -> float:
        return self.info.ratings.rating_va or 0.0
