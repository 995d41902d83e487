"""What every simulated device has: a place on the grid, readings, and timed controls."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from random import Random

from protocols.device import Control, DeviceError, DeviceInfo, Measurement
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
        self._held: dict[Control, tuple[float, float]] = {}  # the value, and when it reverts
        self._frozen: Measurement | None = None

    def measure(self) -> Measurement:
        if self._ambient.failure:
            raise DeviceError(self._ambient.failure)
        if self.fault is None:
            self._frozen = None
            return self._read()
        if self.fault == "silent":
            raise DeviceError("the device does not answer")
        if self._frozen is None or self.fault != "frozen":
            self._frozen = self._read()
        return self._frozen

    def command(self, control: Control, value: float | None, revert_s: float | None) -> None:
        if value is None:
            self._held.pop(control, None)
        elif self.fault != "ignoring":
            self._held[control] = value, self._ambient.time_s + (revert_s or math.inf)

    def remaining_s(self, control: Control) -> float | None:
        if self.held(control) is None:
            return None
        return self._held[control][1] - self._ambient.time_s

    def held(self, control: Control) -> float | None:
        entry = self._held.get(control)
        return entry[0] if entry and self._ambient.time_s < entry[1] else None

    @abstractmethod
    def _read(self) -> Measurement: ...

    def _phase_voltages_v(self) -> tuple[float, ...]:
        """To a hundredth of a volt, as the registers hold them."""
        centivolts, voltages_pu = 100 * self.nominal_voltage_v, self.voltages_pu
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
