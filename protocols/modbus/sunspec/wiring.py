"""Which supply a two-wire device is on, when it reports only the voltage between its wires.

SunSpec calls every such device split-phase, where each wire has half of the line voltage. But the
same unit is also connected between two phases of a 208 V supply, where each has 58 % of it.
"""

from protocols.device import DeviceError
from protocols.modbus.maps import ROOT_3

_RATIOS = (1.0, ROOT_3, 2.0)
_HIGHEST_SPLIT_V = 140.0  # to neutral; above it, split-phase supplies are rare
_LIKELY_PU = (0.9, 1.13)


def line_ratio(line_v: float, nominal_v: float | None, stated_v: float | None) -> float:
    """Line voltage over the voltage that `nominal_v` refers to. `stated_v` is the device's own.

    Without a nominal voltage the reading stays as it is.
    """
    if nominal_v is None:
        return 1.0
    if stated_v and stated_v > 1.5 * nominal_v:
        return min(_RATIOS, key=lambda ratio: abs(stated_v / ratio - nominal_v))
    low, high = _LIKELY_PU
    ratios = _RATIOS if nominal_v <= _HIGHEST_SPLIT_V else _RATIOS[:2]
    likely = [ratio for ratio in ratios if low <= line_v / ratio / nominal_v <= high]
    if len(likely) > 1:
        lower_v, higher_v = (f"{ratio * nominal_v:.0f}" for ratio in likely)
        raise DeviceError(
            f"the device gives only a line voltage, and {line_v:.0f} V is either high for "
            f"{lower_v} V or low for {higher_v} V: set nominal_voltage_v to {lower_v} or {higher_v}"
        )
    return min(likely or ratios, key=lambda ratio: abs(line_v / ratio - nominal_v))
