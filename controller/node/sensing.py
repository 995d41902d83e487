"""From a snapshot to the readings that the law and the gate use."""

from math import isfinite

from msgspec import structs

from controller.config import NodeConfig
from controller.node.cycle import Snapshot
from controller.node.readings import flaw_of, without_absent_phases
from protocols.device import DeviceInfo, Measurement


class Sensing:
    """A node may take its voltage from a meter, and its site's demand too."""

    def __init__(self, config: NodeConfig) -> None:
        self._meter = config.meter
        self._uses_meter_voltage = bool(config.meter and config.meter.use_voltage)
        self._nominal_v = config.nominal_voltage_v
        self._own_nominal_v = config.device.nominal_voltage_v or self._nominal_v

    def measurement(self, snapshot: Snapshot) -> Measurement | None:
        measured = snapshot.measurement
        if measured is None:
            return None
        if self._uses_meter_voltage:
            volts = snapshot.meter.phase_voltages_v if snapshot.meter else ()
            measured = structs.replace(measured, phase_voltages_v=volts)
        return without_absent_phases(measured, self._nominal_v)

    def for_the_gate(self, snapshot: Snapshot, measured: Measurement) -> Measurement:
        """The hard limits hold at the real terminal as well as at the meter."""
        own = self._own_terminal(snapshot)
        if own is None or (snapshot.device and "voltage" in snapshot.device.controls):
            return measured
        ratio = self._nominal_v / self._own_nominal_v
        volts = (*measured.phase_voltages_v, *(ratio * phase_v for phase_v in own.phase_voltages_v))
        return structs.replace(measured, phase_voltages_v=volts)

    def flaw(self, snapshot: Snapshot, measured: Measurement, device: DeviceInfo) -> str | None:
        if flaw := flaw_of(measured, device, self._nominal_v):
            lacks_meter = not measured.phase_voltages_v and snapshot.meter_error
            return f"the meter: {lacks_meter}" if lacks_meter else flaw
        own = self._own_terminal(snapshot)
        return flaw_of(own, device, self._own_nominal_v) if own else None

    def demand(
        self, snapshot: Snapshot, measured: Measurement
    ) -> tuple[float | None, float | None]:
        """The P and Q of the site's own load."""
        if snapshot.meter is None or self._meter is None:
            return None, None
        adds = self._meter.includes_inverter
        return (
            _demand(snapshot.meter.p_w, measured.p_w if adds else 0.0),
            _demand(snapshot.meter.q_var, measured.q_var if adds else 0.0),
        )

    def _own_terminal(self, snapshot: Snapshot) -> Measurement | None:
        """The device's own reading, where it has a voltage and the node uses another."""
        own = snapshot.measurement
        if self._uses_meter_voltage and own and own.phase_voltages_v:
            return without_absent_phases(own, self._own_nominal_v)
        return None


def _demand(metered: float | None, own_output: float | None) -> float | None:
    if metered is None or own_output is None or not isfinite(metered):
        return None
    return metered + own_output
