"""Each inverter's fixed shares of the ratings and of the export limit, with no load counted on."""

import numpy as np

from controller.laws import Feeder
from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.rule import FixedRule
from controller.laws.feedback_opf.settings import Policy
from controller.laws.network import EARTH, Network

_LEAST_GRIP = 0.15  # of the largest: an inverter with less effect on a current does not feed it
_RESERVE = 0.02  # of a rating, for a voltage below the model's and for the loads' Q
_Q_REACHES = 0.44, 0.75  # the least, which IEEE 1547 asks of every inverter, and the most
_FURTHER = 0.1
_ROWS_AT_ONCE = 64


def fixed_rules(policy: Policy, feeder: Feeder, network: Network | None) -> dict[str, FixedRule]:
    inverters = [node for node in feeder.nodes if not node.is_meter]
    names = [node.name for node in inverters]
    ratings_va = np.array([node.envelope.rating_va for node in inverters])
    is_curtailable = np.array(
        [bool({"p_limit", "p_set"} & {*n.envelope.controls}) for n in inverters]
    )
    shares_w = shares_va = np.full(len(names), np.inf)
    if policy.export_limit_kw is not None and is_curtailable.any():
        unmanaged_w = sum(max(-bus.fixed_w, 0.0) for bus in feeder.buses)
        free_w = 1e3 * policy.export_limit_kw - unmanaged_w - ratings_va[~is_curtailable].sum()
        peaks_w = np.array([node.available_w or node.envelope.rating_va for node in inverters])
        shares_w = max(free_w, 0.0) * peaks_w / peaks_w[is_curtailable].sum()
    reaches = np.full(len(names), FixedRule().q_reach)
    if network and names:
        fleet = _Fleet(network, names, ratings_va)
        shares_va, reaches = ratings_va * fleet.shares_of_ratings(), fleet.q_reaches()

    def kilo(share: float, below: float) -> float | None:
        return float(np.floor(share)) / 1e3 if share < below else None

    return {
        name: FixedRule(
            policy.margin_pu,
            kilo(shares_w[at], np.inf),
            kilo(shares_va[at], ratings_va[at]),
            round(float(reaches[at]), 2),
        )
        for at, name in enumerate(names)
    }


class _Fleet:
    """What the inverters at full power do to the feeder without its loads."""

    def __init__(self, network: Network, names: list[str], ratings_va: Floats) -> None:
        self._network = network
        self._circuit = circuit = Circuit(network, max(ratings_va.sum(), 1e3))
        self._legs = [list(network.nodes.get(name, ())) for name in names]
        count = len(network.legs)
        causes = np.zeros((circuit.causes, 3))
        for own, rating_va in zip(self._legs, ratings_va, strict=True):
            causes[own, 0] += rating_va / max(len(own), 1)
        causes[count : 2 * count, 1] = causes[:count, 0]
        for load in network.loads:
            causes[list(load.legs), 2] += max(-load.p_w, 0.0) / len(load.legs)
        # The voltages' changes: by the fleet's P, by as much Q, and by generation without a node.
        self._by_p, self._by_q, self._by_unmanaged = circuit.slopes.forward(causes).T

    def q_reaches(self) -> Floats:
        """On the rating circle, the most P for a given voltage is where Q / S equals X / |Z|.

        In a loaded feeder it lies a little further out, since Q also adds to the voltage drop.
        """
        rows = self._circuit.magnitude_rows(np.arange(len(self._network.legs)))
        by_p, by_q = (rows @ self._by_p).real, (rows @ self._by_q).real
        r, x = np.array([(by_p[own].sum(), by_q[own].sum()) for own in self._legs]).T
        reaches: Floats = np.clip(x / np.maximum(np.hypot(r, x), 1e-12) + _FURTHER, *_Q_REACHES)
        return reaches

    def shares_of_ratings(self) -> Floats:
        """All who feed a branch get the same share of their rating. Each keeps its smallest."""
        circuit, shares = self._circuit, np.ones(len(self._legs))
        rated = [
            (circuit.first_terminal[at] + place, rated_a)
            for at, element in enumerate(self._network.elements)
            for place, rated_a in enumerate(element.rated_a)
            if rated_a and element.points[place] != EARTH
        ]
        if not rated:
            return shares
        terminals = circuit.terminals[[terminal for terminal, _ in rated]]
        fleet_a = terminals @ self._by_p
        free_a = (1 - _RESERVE) * np.array([rated_a for _, rated_a in rated])
        free_a -= np.abs(terminals @ self._by_unmanaged)
        is_fed = np.abs(fleet_a) > 0.01 * np.abs(free_a)
        fitting = np.where(is_fed, free_a.clip(0) / np.maximum(np.abs(fleet_a), 1e-9), np.inf)
        tightest_first = np.argsort(fitting)[: (fitting < 1).sum()]
        for start in range(0, len(tightest_first), _ROWS_AT_ONCE):
            rows = tightest_first[start : start + _ROWS_AT_ONCE]
            along = np.conj(fleet_a[rows]) / np.abs(fleet_a[rows])
            by_leg = circuit.slopes.backward(terminals[rows].toarray() * along[:, None])
            grip = np.array([by_leg[own].sum(axis=0) / max(len(own), 1) for own in self._legs])
            feeds = grip > _LEAST_GRIP * grip.max(axis=0)
            shares = np.minimum(shares, np.where(feeds, fitting[rows], 1.0).min(axis=1))
            if shares.max() < 1:
                break
        return shares
