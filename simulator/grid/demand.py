"""What each load of a grid draws."""

import numpy as np

from simulator.grid.flow import Floats, FlowResult, phase_shares
from simulator.grid.model import Grid


class Demand:
    def __init__(self, grid: Grid) -> None:
        loads, index = grid.loads, grid.bus_indices()
        self._p_w = np.array([load.p_w for load in loads], dtype=float)
        self._q_var = np.array([load.q_var for load in loads], dtype=float)
        self._is_fixed = np.array([load.fixed for load in loads], dtype=bool)
        self._exponents = np.array([load.voltage_exponent for load in loads])
        self._buses = [index[load.bus] for load in loads]
        self._shares = phase_shares(loads)
        self.follows_voltage = bool(self._exponents.any())

    def drawn(
        self, p_scale: float | Floats, q_scale: float | Floats, state: FlowResult | None
    ) -> tuple[Floats, Floats]:
        """P and Q of each load at the voltages of `state`, or else at nominal voltage."""
        p_w = self._p_w * np.where(self._is_fixed, 1.0, p_scale)
        q_var = self._q_var * np.where(self._is_fixed, 1.0, q_scale)
        if state is None or not self.follows_voltage:
            return p_w, q_var
        phases_pu = state.phase_voltages_pu
        voltages_pu = state.bus_voltage_pu[:, None] if phases_pu is None else phases_pu
        by_phase = np.nan_to_num(voltages_pu[self._buses]) ** self._exponents[:, None]
        factors = (by_phase * self._shares).sum(axis=1)
        return p_w * factors, q_var * factors
