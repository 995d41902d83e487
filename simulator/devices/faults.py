"""Ways in which real devices misbehave. docs/reference/devices.md says how each is handled."""

from typing import Annotated, Literal

from msgspec import Meta

from protocols.files.typed import Section
from protocols.modbus.codec import Address

Every = Annotated[int, Meta(ge=0, le=10**9)]  # every Nth time; 0 is never
Seconds = Annotated[float, Meta(ge=0, le=86_400)]

Damage = Literal[
    "noise-around",
    "cut-short",
    "last-byte",
    "wrong-function",
    "wrong-length",
    "zero-unit",
    "zero-transaction",
    "twice",
]


class Faults(Section, frozen=True):
    # Readings
    zero_frame_every: Every = 0  # all zeros, but for the state "fault"
    absent_phases: bool = False  # B and C are not implemented, beside a valid scale factor
    moving_scale_factors: bool = False
    tenfold_frequency: bool = False
    only_line_voltage: bool = False  # between two phases of a three-phase supply
    # The SunSpec chain
    swapped_floats: bool = False  # a float model with the low word first, beside the integer one
    control_model: Literal["123", "704", "none"] | None = None
    control_scale_factor: Annotated[int, Meta(ge=-2, le=1)] | None = None
    no_revert_timers: bool = False
    float_models: bool = False
    no_end_marker: bool = False
    sunspec_base: Annotated[int, Meta(ge=0, le=60_000)] | None = None
    # Registers
    preset_registers: dict[Address, Address] = {}  # noqa: RUF012
    missing_registers: tuple[Address, ...] = ()
    silent_on_gaps: bool = False  # it does not answer a read of a register that it lacks
    # Setpoints
    needs_enable_repeated: bool = False
    refuses_negative_settings: bool = False
    limit_latches_on_enable: bool = False
    refuses_one_word_fc16: bool = False
    refuses_partial_writes: bool = False
    drops_setpoint_after_s: Seconds = 0.0
    ignores_q: bool = False
    inverted_q_setpoint: bool = False
    inverted_q_reading: bool = False
    flash_life_writes: Every = 0  # then the stored registers fail
    # The wire
    min_request_gap_s: Seconds = 0.0  # sooner requests and connections are dropped
    single_connection: bool = False
    deaf_after_connect_s: Seconds = 0.0
    late_reply_every: Every = 0  # held back until the next request arrives
    stall_every: Every = 0
    stall_s: Seconds = 1.5
    busy_after_write_s: Seconds = 0.0  # reads fail meanwhile
    offline_at_night: bool = False
    echoes_requests: bool = False  # as a two-wire adapter does, on RTU
    damage: Damage | None = None  # what a gateway or an adapter does to replies
    damage_every: Every = 1
    damages_only_writes: bool = False


def damaged(frame: bytes, damage: Damage, is_tcp: bool) -> bytes:
    """On RTU, a changed byte also spoils the checksum."""

    def with_bytes(at: int, *new: int) -> bytes:
        return frame[:at] + bytes(new) + frame[at + len(new) :]

    unit_at = 6 if is_tcp else 0
    return {
        "noise-around": b"\x00\xff" + frame + b"\x00",
        "cut-short": frame[:-2],
        "last-byte": with_bytes(len(frame) - 1, frame[-1] ^ 1),
        "wrong-function": with_bytes(unit_at + 1, frame[unit_at + 1] ^ 7),
        "wrong-length": with_bytes(5, (frame[5] + 2) % 256) if is_tcp else with_bytes(2, 0),
        "zero-unit": with_bytes(unit_at, 0),
        "zero-transaction": with_bytes(0, 0, 0) if is_tcp else frame,
        "twice": frame + frame,
    }[damage]
