"""What a node may ask of its device: the nameplate, tightened by the node file."""

from typing import Annotated

from msgspec import Meta, Struct, structs

from controller.saved_state import saved_as
from protocols.device import Control, DeviceInfo, Ratings
from protocols.files.document import NonNegative, Positive
from protocols.files.typed import Section


class Limits(Section, frozen=True):
    """A power given here tightens the device's own rating, or stands in where it has none."""

    rating_kva: Positive | None = None
    p_max_kw: NonNegative | None = None
    charge_max_kw: NonNegative | None = None
    q_max_kvar: NonNegative | None = None  # both directions
    q_absorb_max_kvar: NonNegative | None = None  # where absorbing is the tighter one
    ramp_pct_per_s: Positive = 25.0  # of the rating, for P and for Q
    voltage_ramp_pct_per_s: Positive = 2.0  # of nominal, for a voltage setpoint
    voltage_min_pu: Annotated[float, Meta(ge=0.7, lt=1)] = 0.88
    voltage_max_pu: Annotated[float, Meta(gt=1, le=1.3)] = 1.10
    q_inject_max_kvar: NonNegative | None = None  # where injecting is the tighter one

    def as_ratings(self) -> Ratings:
        absorb_kvar = _tightest(self.q_max_kvar, self.q_absorb_max_kvar)
        inject_kvar = _tightest(self.q_max_kvar, self.q_inject_max_kvar)
        kilos = (self.rating_kva, self.p_max_kw, inject_kvar, absorb_kvar, self.charge_max_kw)
        return Ratings(*(None if kilo is None else 1e3 * kilo for kilo in kilos))


@saved_as("envelope")
class Envelope(Struct, frozen=True, gc=False):
    """The allowed setpoints: a box, cut by the rating circle. A meter's is a point."""

    rating_va: float = 0.0
    p_min_w: float = 0.0  # negative for a battery
    p_max_w: float = 0.0
    q_min_var: float = 0.0
    q_max_var: float = 0.0
    controls: tuple[Control, ...] = ()
    capacity_wh: float | None = None
    q_per_w: float | None = None  # set where Q goes by a power factor: |Q| <= q_per_w x P
    p_rated_w: float | None = None  # set where a standing limit lowers p_max_w: what it was

    def q_range_var(self, p_w: float) -> tuple[float, float]:
        """The lowest and highest Q at an output of `p_w`, before the rating circle cuts them."""
        if self.q_per_w is None:
            return self.q_min_var, self.q_max_var
        most_var = self.q_per_w * max(p_w, 0.0)
        return max(self.q_min_var, -most_var), min(self.q_max_var, most_var)

    def scaled(self, factor: float) -> "Envelope":
        powers = (
            "rating_va",
            "p_min_w",
            "p_max_w",
            "p_rated_w",
            "q_min_var",
            "q_max_var",
            "capacity_wh",
        )
        known = {name: getattr(self, name) for name in powers if getattr(self, name) is not None}
        return structs.replace(self, **{name: factor * value for name, value in known.items()})


def envelope_of(device: DeviceInfo, limits: Limits) -> Envelope:
    """With no rating from either side there is no safe setpoint, and so no control."""
    own, given = device.ratings, limits.as_ratings()
    nameplate_va = own.rating_va or own.p_max_w
    rating_va = _tightest(nameplate_va or None, given.rating_va) or given.p_max_w
    if not rating_va or not device.controls:
        return Envelope(rating_va=rating_va or 0.0)

    def within_rating(own_value: float | None, given_value: float | None) -> float:
        return _tightest(own_value, given_value, rating_va) or 0.0

    is_two_way = "p_set" in device.controls or "voltage" in device.controls
    can_charge = is_two_way and _tightest(own.charge_max_w, given.charge_max_w)
    p_rated_w, standing_w = within_rating(own.p_max_w, given.p_max_w), device.standing.p_limit_w
    return Envelope(
        rating_va=rating_va,
        p_min_w=-within_rating(own.charge_max_w, given.charge_max_w) if can_charge else 0.0,
        p_max_w=p_rated_w if standing_w is None else min(p_rated_w, max(standing_w, 0.0)),
        q_min_var=-within_rating(own.q_absorb_max_var, given.q_absorb_max_var),
        q_max_var=within_rating(own.q_inject_max_var, given.q_inject_max_var),
        controls=device.controls,
        capacity_wh=own.capacity_wh,
        q_per_w=device.q_per_w,
        p_rated_w=None if standing_w is None else p_rated_w,
    )


def _tightest(*bounds: float | None) -> float | None:
    return min((bound for bound in bounds if bound is not None), default=None)
