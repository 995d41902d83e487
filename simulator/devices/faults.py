"""Ways in which real devices misbehave. docs/reference/devices.md says how each is handled."""

from typing import Annotated, Literal

from msgspec import Meta

from protocols.files.typed import Section

Every = Annotated[int, Meta(ge=0, le=10**9)]  # every Nth time; 0 is never
Seconds = Annotated[float, Meta(ge=0, le=86_400)]


class Faults(Section, frozen=True):
    # Readings
    zero_frame_every: Every = 0  # all zeros, but for the state "fault"
    absent_phases: bool = False  # B and C are not implemented, beside a valid scale factor
    moving_scale_factors: bool = False
    # The SunSpec chain
    control_model: Literal["123", "704", "none"] | None = None
    control_scale_factor: Annotated[int, Meta(ge=-2, le=1)] | None = None
    no_revert_timers: bool = False
    float_models: bool = False
    no_end_marker: bool = False
    sunspec_base: Annotated[int, Meta(ge=0, le=60_000)] | None = None
    # Setpoints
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
