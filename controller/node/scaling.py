"""A small converter standing in for a large one: only the law sees the scaled powers.

The meter is the simulated plant's, so its readings are at full size already.
"""

from msgspec import structs

from controller.laws import View
from protocols.device import Setpoint


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def scale_setpoint(setpoint: Setpoint, factor: float) -> Setpoint:
    powers = (setpoint.p_limit_w, setpoint.p_set_w, setpoint.q_var)
    p_limit_w, p_set_w, q_var = (_times(power, factor) for power in powers)
    return Setpoint(p_limit_w, p_set_w, q_var, setpoint.voltage_v)


def scale_view(view: View, factor: float) -> View:
    return structs.replace(
        view,
        p_w=view.p_w * factor,
        q_var=_times(view.q_var, factor),
        envelope=view.envelope.scaled(factor),
        setpoint=scale_setpoint(view.setpoint, factor),
    )
