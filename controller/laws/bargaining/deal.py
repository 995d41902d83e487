"""The Nash bargain in closed form: what a user delivers, and what it is paid for that."""

from collections.abc import Mapping
from math import hypot

from msgspec import Struct

from controller.laws.bargaining.settings import Formula, Location, Prices, Protocol
from controller.safety import headroom


class Worth(Struct, frozen=True):
    """What a kWh and a kvarh are worth to user and utility together: the paper's a and b."""

    ct_per_kwh: float
    ct_per_kvarh: float

    @classmethod
    def at(cls, place: Location, prices: Prices) -> "Worth":
        weight = prices.voltage_ct_per_kwh_ohm
        return cls(
            prices.energy_ct_per_kwh + weight * place.r_ohm,
            prices.reactive_ct_per_kvarh + weight * place.x_ohm,
        )

    def surplus_ct(self, reactive_kvarh: float, forgone_kwh: float) -> float:
        return self.ct_per_kvarh * reactive_kvarh - self.ct_per_kwh * forgone_kwh


def best_output(
    worth: Worth, baseline_w: float, wanted_var: float, rating_va: float, formula: Formula
) -> tuple[float, float]:
    """The P up to `baseline_w` and the Q up to `wanted_var` with the greatest surplus."""
    baseline_w = min(baseline_w, rating_va)
    if hypot(baseline_w, wanted_var) <= rating_va:
        return baseline_w, wanted_var
    # On the circle, the surplus is greatest where the radius points along (a, b).
    length = hypot(worth.ct_per_kwh, worth.ct_per_kvarh)
    tangent_var = rating_va * worth.ct_per_kvarh / length if length else 0.0
    if formula == "published":
        return min(baseline_w, headroom(rating_va, tangent_var)), min(wanted_var, tangent_var)
    room_var = headroom(rating_va, baseline_w)
    if room_var >= tangent_var:
        return baseline_w, room_var
    q_var = min(wanted_var, tangent_var)
    return headroom(rating_va, q_var), q_var


class Delivered(Struct, frozen=True):
    reactive_kvarh: float = 0.0
    forgone_kwh: float = 0.0  # active energy that had to make room for it


class Settlement(Struct, frozen=True):
    """One user's part of one slot. The payoff is the payment less the forgone energy's price."""

    node: str
    reactive_kvarh: float
    forgone_kwh: float
    surplus_ct: float
    payment_ct: float
    payoff_ct: float


def settle(
    deliveries: Mapping[str, Delivered],
    places: Mapping[str, Location],
    prices: Prices,
    protocol: Protocol,
) -> tuple[Settlement, ...]:
    """A delivery without a surplus is no deal: it is paid what the utility gained, if anything."""
    surpluses_ct = {
        node: Worth.at(places[node], prices).surplus_ct(given.reactive_kvarh, given.forgone_kwh)
        for node, given in deliveries.items()
    }
    gains_ct = [surplus_ct for surplus_ct in surpluses_ct.values() if surplus_ct > 0]
    equal_share_ct = sum(gains_ct) / (len(gains_ct) + 1)
    settlements = []
    for node, given in sorted(deliveries.items()):
        surplus_ct, cost_ct = surpluses_ct[node], prices.energy_ct_per_kwh * given.forgone_kwh
        if surplus_ct <= 0:
            payoff_ct = max(surplus_ct, -cost_ct)
        else:
            payoff_ct = surplus_ct / 2 if protocol == "sequential" else equal_share_ct
        settlements.append(
            Settlement(
                node,
                given.reactive_kvarh,
                given.forgone_kwh,
                surplus_ct,
                cost_ct + payoff_ct,
                payoff_ct,
            )
        )
    return tuple(settlements)
