"""The next state of a small grid, iterated from the last one.

On a few dozen buses, most of a call to power-grid-model goes into handing over the data. This is
the same iteration over injected currents, with the impedance matrix held dense. It continues from
an answer of the library, must first reproduce that answer, and gives up where it converges badly.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simulator.grid.admittance import Admittances, Complexes, Floats, Indices

MOST_ENTRIES = 200  # buses times phases; beyond that, the library's sparse solver is as fast
_TOLERANCE_PU = 1e-8  # the length of the last change over all entries; the error is far smaller
_AGREES_WITHIN_PU = 1e-8
_MOST_ROUNDS = 6


class Slots(NamedTuple):
    """The places where power is injected."""

    buses: Indices
    phase_shares: Floats
    exponents: Indices  # of the voltage that each one's power follows

    def shares(self, bus_count: int, phases: int) -> Floats:
        """Entries x slots: the part of each slot's power that goes into each bus and phase."""
        shares = np.zeros((bus_count, phases, len(self.buses)))
        shares[self.buses, :, np.arange(len(self.buses))] = self.phase_shares if phases > 1 else 1
        return shares.reshape(bus_count * phases, len(self.buses))


class WarmFlow:
    """It solves for the buses in `is_free`. The rest keep their `phasors_pu`, or 0 if dead."""

    def __init__(
        self,
        admittances: Admittances,
        is_free: NDArray[np.bool_],
        slots: Slots,
        phasors_pu: Complexes,
    ) -> None:
        size, phases, exponents = len(phasors_pu), admittances.phases, slots.exponents
        shares, is_free = slots.shares(len(is_free), phases), np.repeat(is_free, phases)
        self._is_live = is_live = phasors_pu != 0
        self._has_dead = not is_live.all()
        held_pu = np.where(is_free, 0, phasors_pu)
        admittance = admittances.bus_matrix(leak_siemens=0.0).toarray() / phases
        # From the injected currents and a constant 1, to the voltages and the sources' power.
        self._matrix = matrix = np.zeros((size + 1, size + 1), dtype=complex)
        free = np.ix_(is_free, is_free)
        matrix[:-1, :-1][free] = np.linalg.inv(admittance[free])
        matrix[:-1, -1] = held_pu - matrix[:-1, :-1] @ (admittance @ held_pu)
        matrix[-1] = held_pu.conj() @ admittance @ matrix[:-1]
        matrix[-1, :-1] -= held_pu.conj()
        matrix[:-1, -1] += ~is_live  # no current flows there, and 1 avoids a division by zero
        # One block of entries for each power of the voltage that some slot follows.
        orders = range(exponents.max(initial=0) + 1)
        self._shares = np.vstack([shares * is_live[:, None] * (exponents == n) for n in orders])
        powers_va = np.zeros((len(orders), size), dtype=complex)
        self._powers_as_pairs = powers_va.view(float).reshape(-1, 2)
        self._constant_va, *self._yielding_va = powers_va
        self._inputs, self._outputs = np.ones((2, size + 1), dtype=complex)
        self._currents, self._voltages_pu = self._inputs[:-1], self._outputs[:-1]
        self._change_pu = np.zeros(size, dtype=complex)
        self._change_as_reals = self._change_pu.view(float)
        self.resume_from(phasors_pu)

    def resume_from(self, phasors_pu: Complexes) -> None:
        self.phasors_pu = phasors_pu  # of the state last solved
        self._voltages_pu[:] = phasors_pu + ~self._is_live

    def solve(self, power: Floats) -> complex | None:
        """The sources' P + jQ, for the P and Q of each slot. None if it does not converge."""
        self._shares.dot(power.T, self._powers_as_pairs)
        change_pu, reals, last_square = self._change_pu, self._change_as_reals, inf
        for _ in range(_MOST_ROUNDS):
            # A test costs as much as an iteration, so only every third one is tested.
            self._iterate(2)
            change_pu[...] = self._voltages_pu
            self._iterate(1)
            change_pu -= self._voltages_pu
            square = reals.dot(reals)
            if square < _TOLERANCE_PU**2:
                solved_pu = self._voltages_pu
                self.phasors_pu = solved_pu * self._is_live if self._has_dead else solved_pu.copy()
                return complex(self._outputs.item(-1)).conjugate()
            if not square < last_square:
                break
            last_square = square
        self.resume_from(self.phasors_pu)
        return None

    def _iterate(self, times: int) -> None:
        voltages_pu, currents = self._voltages_pu, self._currents
        for _ in range(times):
            power_va = self._yielded_va() if self._yielding_va else self._constant_va
            np.divide(power_va, voltages_pu, currents)
            np.conjugate(currents, currents)
            self._matrix.dot(self._inputs, self._outputs)

    def _yielded_va(self) -> Complexes:
        power_va: Complexes = self._constant_va
        sizes_pu = np.abs(self._voltages_pu)
        for exponent, part_va in enumerate(self._yielding_va, start=1):
            power_va = power_va + part_va * sizes_pu**exponent
        return power_va


def checked_flow(
    admittances: Admittances,
    is_free: NDArray[np.bool_],
    slots: Slots,
    phasors_pu: Complexes,
    power: Floats,
) -> WarmFlow | None:
    """None unless it finds `phasors_pu` for `power`. It may not where no neutral is earthed."""
    try:
        flow = WarmFlow(admittances, is_free, slots, phasors_pu)
    except np.linalg.LinAlgError:
        return None
    if flow.solve(power) is None:
        return None
    return flow if np.abs(flow.phasors_pu - phasors_pu).max() < _AGREES_WITHIN_PU else None
