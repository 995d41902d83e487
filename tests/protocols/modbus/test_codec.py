import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import FieldError
from protocols.modbus.codec import Register, decode_text
from protocols.modbus.reading import plan_reads
from protocols.modbus.url import parse_url

TYPES = st.sampled_from(["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"])
ORDERS = st.sampled_from(["high-first", "low-first"])


@pytest.mark.parametrize(
    ("register", "words", "value"),
    [
        (Register(0, "i16", 0.01), [0xE7FA], -61.5),
        (Register(0, "u16"), [0x8000], 32_768),
        (Register(0, "i16"), [0xFFFF], -1),
        (Register(0, "i32"), [0xFFFE, 0x1DC0], -123_456),
        (Register(0, "u32", word_order="low-first"), [0xE240, 0x0001], 123_456),
        (Register(0, "f32"), [0x4366, 0x8000], 230.5),
        (Register(0, "f32", word_order="low-first"), [0x8000, 0x4366], 230.5),
        (Register(0, "u16"), [0xFFFF], None),
        (Register(0, "i16"), [0x8000], None),
        (Register(0, "u32"), [0xFFFF] * 2, None),
        (Register(0, "i32"), [0x8000, 0], None),
        (Register(0, "u64"), [0xFFFF] * 4, None),
        (Register(0, "i64"), [0x8000, 0, 0, 0], None),
        (Register(0, "f32"), [0x7FC0, 0], None),
    ],
)
def test_literal_words(register, words, value):
    assert register.decode(dict(enumerate(words))) == value
    assert register.encode(value) == words


@pytest.mark.parametrize(
    ("factor", "value"), [(0xFFFF, 239.2), (2, 239_200), (0x8000, None), (11, None)]
)
def test_scale_factors(factor, value):
    assert Register(0, scale_factor_at=1).decode({0: 2392, 1: factor}) == value


@given(
    TYPES,
    ORDERS,
    st.floats(allow_nan=False, allow_infinity=False),
    st.floats(0, 1e6),
    st.integers(-3, 3),
)
def test_a_setpoint_never_wraps_or_passes_its_cap(kind, order, value, cap, exponent):
    register = Register(1, kind, scale_factor_at=0, word_order=order)
    words = dict(enumerate([exponent & 0xFFFF, *register.encode(value, exponent, cap)]))
    back = register.decode(words)
    assert abs(back) <= cap + 1e-6
    assert back * value >= 0
    if abs(value) < cap / 2 and register.holds(value / 10**exponent):
        assert math.isclose(back, value, abs_tol=0.51 * 10**exponent, rel_tol=1e-6)


def test_text_is_cut_trimmed_and_safe_to_print():
    assert decode_text([0x2053, 0x4D41, 0x2000, 0x4142]) == "SMA"
    assert decode_text([0x1B41, 0x0AFF]) == "A"
    assert decode_text([0, 0]) is None


@given(
    st.lists(st.tuples(st.integers(0, 400), TYPES, st.integers(0, 400)), max_size=8),
    st.integers(4, 125),
    st.integers(0, 50),
)
def test_a_plan_keeps_each_value_whole_and_with_its_factor(points, max_read, max_skip):
    registers = [Register(address, kind, scale_factor_at=at) for address, kind, at in points]
    plan = plan_reads(registers, max_read, max_skip)
    spans = [set(range(address, address + size)) for _, address, size in plan]
    assert all(len(span) <= max_read for span in spans)
    for register in registers:
        both = {*register.span, register.scale_factor_at}
        parts = (
            [both]
            if max(both) - min(both) < max_read
            else [set(register.span), {register.scale_factor_at}]
        )
        assert all(any(part <= span for span in spans) for part in parts)


@given(
    st.sampled_from(["tcp://", "rtu://", "rtu+tcp://", "rtu:///x?baud=", ""]), st.text(max_size=20)
)
def test_any_url_is_parsed_or_refused(start, rest):
    try:
        endpoint = parse_url(start + rest)
    except FieldError:
        return
    assert endpoint.host
