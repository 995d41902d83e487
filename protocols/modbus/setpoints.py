"""A setpoint as register values, and back: percentages, power factors, and a sign kept apart."""

import math
from typing import NamedTuple

from protocols.modbus.codec import Register
from protocols.modbus.maps import ControlMap, fixed, q_per_w, unity
from protocols.modbus.registers import Fixed


class Encoded(NamedTuple):
    register: Register
    words: list[int]
    direction: Fixed | None = None


def register_for(way: ControlMap, value: float) -> Register:
    return way.negative_value if way.negative_value and value <= 0 else way.value


def encode(way: ControlMap, value: float, unit: float, exponent: int, most: float) -> Encoded:
    """`unit` is the W, var or V in one unit of the register. `most` bounds the size of `value`."""
    register, number, cap = register_for(way, value), value / unit, min(most, 1e30) / unit
    if way.q_per_w is not None:
        number, cap = math.copysign(math.cos(math.atan(min(abs(number), way.q_per_w))), value), 1.0
        if register.encode(abs(number), exponent) == register.encode(1.0, exponent):
            number = unity(register)  # unity has no sign
    elif way.is_percent:
        cap = min(cap, 100.0)
    if way.direction is None:
        return Encoded(register, register.encode(number, exponent, cap))
    words = register.encode(abs(number), exponent, cap)
    is_zero = value == 0 or not any(words)
    if is_zero and register is way.value and way.negative_value:
        return encode(way, 0.0, unit, exponent, most)
    code = way.direction.codes[2 if is_zero else 0 if value > 0 else 1]
    return Encoded(register, words, fixed(way.direction, code))


def decode(way: ControlMap, number: float, code: float | None = None) -> float:
    """In the register's unit times `way.unit`. `code` is what the direction register holds."""
    if way.q_per_w is not None:
        number = math.copysign(q_per_w(number or 1.0), number)
    if way.direction is not None:
        positive, negative, _ = way.direction.codes
        number = abs(number) * (1 if code == positive else -1 if code == negative else 0)
    return number * way.unit[number < 0] + 0.0


def register_at(way: ControlMap, code: float | None) -> Register:
    """Where the size is while the direction register holds `code`."""
    return register_for(way, 1 if way.direction is None or code == way.direction.positive else -1)


def timer_time_s(timer: Register, asked_s: float) -> float:
    """A timer that counts minutes is rounded up, as 0 would mean that it never fires."""
    return math.ceil(asked_s / timer.scale) * timer.scale if timer.scale > 1 else asked_s
