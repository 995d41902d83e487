"""The coordinator's own AC power flow over a Network, and its slopes.

The state is the complex voltage of every point. One sparse factorisation serves Newton's method,
the effect of any change on all voltages (`forward`), and the slopes of any one quantity by all
causes (`backward`). So nothing here grows faster than the feeder.

The *causes* are one real vector: the P injected at each leg, the Q at each leg, the relative change
of each supply's voltage, and that of each regulator's ratio. Where complex values pass through a
real matrix, each is two entries side by side, as `view(float)` gives them.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from controller.laws.feedback_opf.arrays import Complexes, Floats, Indices
from controller.laws.network import EARTH, Network

_SUPPLY_DROP_PU = 1e-7  # at full power, across the small impedance in which its current is read
_SETTLED_PU = 2e-6
_STALE_PU = 0.005  # the slopes are taken again once a voltage has moved this far
# Old slopes are taken again after a smaller move, so that where the law rests does not depend on
# how it got there.
_OLD_SOLVES, _OLD_PU = 20, 0.0001
_STALE_TAP = 0.002
_LONGEST_STEP_PU = 0.3
_MAX_STEPS = 20
_LOWEST_PU = 0.3


class Circuit:
    """`scale_va` is about the most power that flows. It only sets the size of small numbers."""

    def __init__(self, network: Network, scale_va: float) -> None:
        self.network = network
        legs, supplies = network.legs, network.supplies
        self.size = network.points + len(supplies)  # each supply adds a point behind its own
        self.nominal_v = np.array([leg.nominal_v for leg in legs])
        ends = np.array([(leg.point, leg.other) for leg in legs], dtype=np.intp).reshape(-1, 2)
        self.across = _picking(ends[:, 0], self.size) - _picking(ends[:, 1], self.size)
        self._into_points = self.across.T.tocsr()
        self.first_supply = 2 * len(legs)  # among the causes
        self.first_tap = self.first_supply + len(supplies)
        self.causes = self.first_tap + len(network.regulators)

        self._supply_v = np.array(
            [item.voltage_v * np.exp(1j * np.radians(item.angle_deg)) for item in supplies]
        )
        self._supply_siemens = scale_va / _SUPPLY_DROP_PU / np.abs(self._supply_v) ** 2
        self._fed = np.array([item.point for item in supplies], dtype=np.intp)
        self._behind = network.points + np.arange(len(supplies))
        self._read_elements()
        self._read_loads()
        # Impedances that are all larger by some factor act like powers that are so much larger.
        self.load_factor = 1.0
        self._taps = np.zeros(len(network.regulators))
        self.voltages: Complexes = np.zeros(self.size, dtype=complex)
        self._start_unloaded()
        self.unloaded, self.unloaded_v = self.slopes, self.voltages

    def _read_elements(self) -> None:
        """A *terminal* is one of an element's points. `terminals @ voltages` are their currents."""
        elements = self.network.elements
        sizes = np.array([len(item.points) for item in elements], dtype=np.intp)
        self.first_terminal = np.r_[0, np.cumsum(sizes)]
        points = np.array([at for item in elements for at in item.points], dtype=np.intp)
        values = np.array([g for item in elements for g in item.g_siemens], dtype=complex)
        values.imag = [b for item in elements for b in item.b_siemens]
        widths = np.repeat(sizes, sizes)
        row = np.repeat(np.arange(len(points)), widths)
        column = np.arange(len(row)) - np.repeat(np.cumsum(widths) - widths, widths)
        column += np.repeat(self.first_terminal[:-1], sizes)[row]
        kept = (points[column] != EARTH) & (values != 0)
        row, column, self._untapped = row[kept], column[kept], values[kept]
        starts = np.searchsorted(row, np.arange(len(points) + 1))
        self.terminals = sparse.csr_array(
            (self._untapped.copy(), points[column], starts), shape=(len(points), self.size)
        )
        self.terminal_points = points
        self._gather = _picking(points, self.size).T.tocsr()
        tap = np.full(len(points), -1)
        for at, regulator in enumerate(self.network.regulators):
            tap[self.first_terminal[regulator.element] + np.array(regulator.tapped, int)] = at
        self._tapped = np.flatnonzero((tap[row] >= 0) | (tap[column] >= 0))
        self._tapped_by = tap[row[self._tapped]], tap[column[self._tapped]]
        self._tapped_rows = points[row[self._tapped]]
        fed, behind, siemens = self._fed, self._behind, self._supply_siemens
        self._supplies = sparse.csr_array(
            (
                np.r_[siemens, -siemens, siemens],
                (np.r_[fed, fed, behind], np.r_[fed, behind, behind]),
            ),
            shape=(self.size, self.size),
        )
        self._admittance = self._gather @ self.terminals + self._supplies

    def _read_loads(self) -> None:
        self.forecast_va: Complexes = np.zeros(
            len(self.nominal_v), dtype=complex
        )  # drawn at each leg
        weights, exponents = np.zeros((2, len(self.nominal_v)))
        for load in self.network.loads:
            share_va = complex(load.p_w, load.q_var) / len(load.legs)
            for leg in load.legs:
                self.forecast_va[leg] += share_va
                weights[leg] += abs(share_va)
                exponents[leg] += abs(share_va) * load.voltage_exponent
        self._exponents = exponents / np.maximum(weights, 1e-9)

    def _start_unloaded(self) -> None:
        driven = np.zeros(self.size, dtype=complex)
        driven[self._behind] = self._supply_siemens * self._supply_v
        self.voltages = _factorised(self._admittance).solve(driven)
        self._measure()
        self._linearise(np.zeros_like(self.forecast_va), np.zeros_like(self.forecast_va))

    def solve(self, causes: Floats) -> bool:
        """From the last state. Without an answer, the state is a linear guess from no load."""
        self._solves += 1
        self._set_taps(causes[self.first_tap :])
        for _ in range(2):
            if self._iterate(causes):
                return True
            self._start_unloaded()
        self.voltages = self.voltages + self._newton_step(causes)
        self._measure()
        return False

    def _iterate(self, causes: Floats) -> bool:
        last_pu = np.inf
        for _ in range(_MAX_STEPS):
            step = self._newton_step(causes)
            step_pu = float((np.abs(self.across @ step) / self.nominal_v).max())
            if not np.isfinite(step_pu):
                return False
            self.voltages = self.voltages + step * min(1.0, _LONGEST_STEP_PU / (step_pu + 1e-30))
            self._measure()
            is_settled = step_pu < _SETTLED_PU
            if is_settled:
                moved_pu = np.abs(self.leg_v - self.slopes.leg_v) / self.nominal_v
                is_stale = moved_pu.max() > (_STALE_PU if self._solves < _OLD_SOLVES else _OLD_PU)
            else:
                is_stale = step_pu > 0.4 * last_pu
            if is_stale:
                self._linearise(*self._powers(causes))
            if is_settled:
                return True
            last_pu = np.inf if is_stale else step_pu
        return False

    def _measure(self) -> None:
        self.leg_v: Complexes = self.across @ self.voltages
        self.leg_pu: Floats = np.abs(self.leg_v) / self.nominal_v
        # No power can enter at a dead leg, and dividing by its voltage must do no harm.
        self._live_v = np.where(self.leg_pu > _LOWEST_PU, self.leg_v, 1e30)

    def _powers(self, causes: Floats) -> tuple[Complexes, Complexes]:
        """By leg: what is injected whatever the voltage, and what the forecast loads draw."""
        count = len(self.nominal_v)
        drawn_va: Any = self.load_factor * self.forecast_va * self.leg_pu**self._exponents
        return causes[:count] + 1j * causes[count : 2 * count], drawn_va

    def _newton_step(self, causes: Floats) -> Complexes:
        injected_va, drawn_va = self._powers(causes)
        lacking = self._into_points @ np.conj((injected_va - drawn_va) / self._live_v)
        supply_v = self._supply_v * (1 + causes[self.first_supply : self.first_tap])
        lacking[self._behind] += self._supply_siemens * supply_v
        lacking -= self._admittance @ self.voltages
        return self.slopes.voltages_for(lacking)

    def _set_taps(self, taps: Floats) -> None:
        if np.array_equal(taps, self._taps):
            return
        self._taps = taps.copy()
        ratios = np.r_[1 + taps, 1.0]
        row_ratio, column_ratio = (ratios[tap] for tap in self._tapped_by)
        self.terminals.data[self._tapped] = self._untapped[self._tapped] / row_ratio / column_ratio
        self._admittance = self._gather @ self.terminals + self._supplies
        if np.abs(taps - self.slopes.taps).max() > _STALE_TAP:
            self._linearise(*self._linearised_at)

    def _linearise(self, injected_va: Complexes, drawn_va: Complexes) -> None:
        self._linearised_at = injected_va, drawn_va
        self._solves: int = 0  # with these slopes
        live_v = self._live_v
        following = np.conj(drawn_va / live_v) * self._exponents / 2
        by_voltage = following / live_v
        by_conjugate = (following + np.conj((injected_va - drawn_va) / live_v)) / np.conj(live_v)
        into, across = self._into_points, self.across
        linear = self._admittance + into @ across.multiply(by_voltage[:, None])
        jacobian = _real_matrix(linear, into @ across.multiply(by_conjugate[:, None]))
        self.slopes = Slopes(_factorised(jacobian), self._currents_by_cause(), self)
        self.slopes.taps = self._taps

    def _currents_by_cause(self) -> Any:
        legs = self.across.tocoo()
        by_p = legs.data / np.conj(self._live_v[legs.row])
        parts = [
            (by_p, legs.col, legs.row),
            (-1j * by_p, legs.col, legs.row + len(self.nominal_v)),
            (
                self._supply_siemens * self._supply_v,
                self._behind,
                np.arange(self.first_supply, self.first_tap),
            ),
        ]
        currents = self.terminals.data[self._tapped]
        currents = currents * self.voltages[self.terminals.indices[self._tapped]]
        for tap in self._tapped_by:
            moved = (tap >= 0) & (self._tapped_rows != EARTH)
            by_tap = currents[moved] / (1 + self._taps[tap[moved]])
            parts.append((by_tap, self._tapped_rows[moved], self.first_tap + tap[moved]))
        values, points, causes = map(np.concatenate, zip(*parts, strict=True))
        places = np.r_[2 * points, 2 * points + 1], np.r_[causes, causes]
        return sparse.csr_array(
            (np.r_[values.real, values.imag], places), shape=(2 * self.size, self.causes)
        )

    def magnitude_rows(self, legs: Indices) -> Any:
        """Rows whose product with a change of the voltages has, as its real part, that in p.u."""
        turn = np.conj(self.leg_v[legs]) / np.maximum(np.abs(self.leg_v[legs]), 1e-9)
        return self.across[legs].multiply((turn / self.nominal_v[legs])[:, None]).tocsr()

    def supplied_va(self) -> complex:
        behind_v = self.voltages[self._behind]
        currents = self._supply_siemens * (behind_v - self.voltages[self._fed])
        return complex((behind_v * np.conj(currents)).sum())

    def supplied_rows(self) -> Any:
        """Like `magnitude_rows`, for the P and the Q that all supplies deliver."""
        row = np.zeros(self.size, dtype=complex)
        row[self._behind] = np.conj(self.voltages[self._behind]) * self._supply_siemens
        np.subtract.at(row, self._fed, row[self._behind])
        return sparse.csr_array(np.array([row, 1j * row]))


class Slopes:
    """The circuit, made linear at one state."""

    taps: Floats

    def __init__(self, factors: Any, currents_by_cause: Any, circuit: Circuit) -> None:
        self._factors = factors
        self._currents = currents_by_cause
        self._causes = currents_by_cause.T.tocsr()
        self.leg_v = circuit.leg_v

    def voltages_for(self, currents: Complexes) -> Complexes:
        voltages: Complexes = self._factors.solve(currents.view(float)).view(complex)
        return voltages

    def forward(self, causes: Floats) -> Complexes:
        """The change of each point's voltage. `causes` may have several columns."""
        pairs = self._factors.solve(self._currents @ causes)
        voltages: Complexes = pairs[0::2] + 1j * pairs[1::2]
        return voltages

    def backward(self, rows: Complexes) -> Floats:
        """The slopes of Re(row @ voltages) by each cause: a column for each of the dense rows."""
        pairs = np.ascontiguousarray(np.conj(rows)).view(float).T
        slopes: Floats = self._causes @ self._factors.solve(pairs, trans="T")
        return slopes


def _picking(points: Indices, size: int) -> Any:
    """The matrix that picks these points' voltages, with zero for the earth."""
    rows = np.flatnonzero(points != EARTH)
    return sparse.csr_array((np.ones(len(rows)), (rows, points[rows])), shape=(len(points), size))


def _real_matrix(linear: Any, conjugate: Any) -> Any:
    """Of the map from v to `linear @ v + conjugate @ conj(v)`."""
    one, two = linear.tocoo(), conjugate.tocoo()
    row, column = 2 * np.r_[one.row, two.row], 2 * np.r_[one.col, two.col]
    plus, minus = np.r_[one.data, two.data], np.r_[one.data, -two.data]
    places = np.r_[row, row + 1, row, row + 1], np.r_[column, column, column + 1, column + 1]
    values = np.r_[plus.real, plus.imag, -minus.imag, minus.real]
    return sparse.csc_array((values, places), shape=(2 * linear.shape[0],) * 2)


def _factorised(matrix: Any) -> Any:
    # A feeder's factors are so sparse that SuperLU's dense blocks would only slow it down.
    return splu(sparse.csc_array(matrix), relax=1, panel_size=1)
