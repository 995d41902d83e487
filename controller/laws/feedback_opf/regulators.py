"""Limits that keep the law from working against a tap changer.

Absorbing Q lowers the voltage that a regulator watches. It then taps up, and the law must absorb
more. When a cloud comes, all of that is undone, tap by tap. So Q should not push a regulator out of
its dead band. And where the sun or the loads would, Q that is free holds it in.
"""

from collections.abc import Hashable, Set
from typing import Any

import numpy as np
from scipy import sparse

from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.model import POWER_PU, Cuts, Kind, Limits, LinearLimits
from controller.laws.network import Network

# Of the dead band's width, from each edge, since the voltage is only estimated. Several regulators
# cannot all be held as near their middle as one can.
_CLEARANCE_OF_ONE, _CLEARANCE_OF_SEVERAL = 0.35, 0.2
_LEAST_GRIP_PU = 0.002  # if all the Q of the fleet moves its voltage by less, it is left alone
# For each var, in curtailed W. Holding is worth less than charging a battery, and so never costs
# energy. Not pushing is worth some, but the law does take a tap that saves more.
_HOLDING_PRICE = 0.045 / POWER_PU
_PUSHING_PRICE = 0.3 / POWER_PU
_MOST_BIAS_PU = 0.025
_BIAS_PRICE = 1000 / POWER_PU  # more than the band, which is then held by curtailing


class Relays:
    """The voltage that each regulator watches, after its line-drop compensation."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, regulators = circuit, circuit.network.regulators
        self._legs = np.array([at for item in regulators for at in item.legs], dtype=np.intp)
        self._mean = np.zeros((len(regulators), len(self._legs)))
        drop_ohm = sparse.lil_array((len(self._legs), len(circuit.terminal_points)), dtype=complex)
        first = 0
        for at, item in enumerate(regulators):
            self._mean[at, first : first + len(item.legs)] = 1 / len(item.legs)
            # The current is read where it flows on. In the regulator itself, a tap step would
            # seem to drive a huge one through its tiny impedance.
            own = circuit.first_terminal[item.element] + item.tapped[0]
            onward = np.flatnonzero(circuit.terminal_points == circuit.terminal_points[own])
            drop_ohm[first, onward[onward != own]] = complex(item.r_ohm, item.x_ohm)
            first += len(item.legs)
        self._watched = circuit.across[self._legs] - drop_ohm.tocsr() @ circuit.terminals

    def voltages_pu(self) -> Floats:
        volts = np.abs(self._watched @ self._circuit.voltages)
        voltages_pu: Floats = self._mean @ (volts / self._circuit.nominal_v[self._legs])
        return voltages_pu

    def rows(self) -> Any:
        """Their slopes, as `Circuit.magnitude_rows` gives them."""
        turn = np.exp(-1j * np.angle(self._watched @ self._circuit.voltages))
        mean = self._mean * turn / self._circuit.nominal_v[self._legs]
        return sparse.csr_array(mean) @ self._watched


class Cushion:
    """The band, narrowed by a tap step as far as Q that is free can do it.

    A tap moves without warning, and would otherwise take a voltage at its limit straight past it.
    """

    kind: Kind = "regulator"
    price = 0.1
    is_pooled = False

    def __init__(self, band: Limits, network: Network) -> None:
        self._band = band
        self._step_pu = max(item.step_pu for item in network.regulators)

    def excess(self, change: Floats) -> Floats:
        return self._band.excess(change) + self._step_pu

    def cuts(
        self, change: Floats, taken: Set[Hashable], within_pu: float, most: int
    ) -> Cuts | None:
        cuts = self._band.cuts(change, taken, within_pu + self._step_pu, most)
        return cuts and Cuts(cuts.keys, cuts.slopes, cuts.room - self._step_pu)

    def place(self, limit: int) -> str:
        return self._band.place(limit)


class Regulators:
    def __init__(self, network: Network, ratings_va: Floats) -> None:
        regulators = network.regulators
        self._ratings_va = ratings_va
        self._names = np.array([network.elements[item.element].name for item in regulators])
        self._setpoints_pu = np.array([item.setpoint_pu for item in regulators])
        self._compensates = np.array([bool(item.r_ohm or item.x_ohm) for item in regulators])
        self._undone_from_pu = min((item.step_pu for item in regulators), default=0.0)
        clearance = _CLEARANCE_OF_ONE if len(regulators) == 1 else _CLEARANCE_OF_SEVERAL
        self._reach_pu = (0.5 - clearance) * np.array([item.dead_band_pu for item in regulators])

    def limits(self, voltages_pu: Floats, slopes: Floats, powers: Floats) -> list[Limits]:
        """By regulator: the voltage that it watches, and its slopes by the inverters' powers."""
        count = len(self._ratings_va)
        by_q = np.abs(slopes[:, count:])
        held = np.flatnonzero(by_q @ self._ratings_va > _LEAST_GRIP_PU)
        if not len(held):
            return []
        # Each limit is scaled to the var of the inverter that moves it most.
        to_pu = np.tile(POWER_PU / self._ratings_va.sum() / by_q[held].max(axis=1), 2)
        sides = np.concatenate([slopes[held], -slopes[held]])
        above_pu = (voltages_pu - self._setpoints_pu)[held]
        room_pu = np.tile(self._reach_pu[held], 2) - np.concatenate([above_pu, -above_pu])
        sides_by_q = sides * (np.arange(2 * count) >= count)
        places = 2 * self._names[held].tolist()
        # With line-drop compensation, each tap that our Q provokes raises the need for that Q. So
        # a tap that undoes our Q is never resisted, and our Q may bias the regulator only so far.
        bias_pu = sides_by_q @ powers
        compensates = np.tile(self._compensates[held], 2)
        room_pu = np.where(compensates & (bias_pu < -self._undone_from_pu), 1.0, room_pu)
        bias_room_pu = np.where(compensates, _MOST_BIAS_PU - bias_pu, 1.0)
        # They share the price. At the full one each, their conflicts would drive Q to its limits.
        share = 1 / len(held)
        return [
            LinearLimits("regulator", places, rows * to_pu[:, None], room * to_pu, price)
            for rows, room, price in (
                (sides, room_pu, share * _HOLDING_PRICE),
                (sides_by_q, room_pu.clip(0.0), share * _PUSHING_PRICE),
                (sides_by_q, bias_room_pu, _BIAS_PRICE),
            )
        ]
