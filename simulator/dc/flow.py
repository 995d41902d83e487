"""The DC power flow, with converters that hold a voltage until they reach a power limit.

A converter holds its setpoint, or gives its most and stands below it, or gives its least and
stands above it. Which of the three is found by elimination. Without upper limits the voltages are
at their highest, so a converter that is overloaded then is overloaded in the answer too. Those are
capped, and the rest is solved again until none is overloaded, or none is left to hold the voltage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv

from simulator.grid.flow import Floats, FlowError
from simulator.grid.model import Grid, some_names, spread

_AT_LEAST, _HOLDING, _AT_MOST = -1, 0, 1
_NEWTON_STEPS = 40
_STEP_PU = 1e-9
_SLACK = 1e-9  # of a voltage or a rating, so that rounding cannot move a converter off a limit

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Former:
    """A converter as the flow sees it. A bus has one at most."""

    bus: str
    least_w: float
    most_w: float


@dataclass(frozen=True)
class DcState:
    voltage_pu: Floats  # by bus; NaN where no converter reaches
    power_w: Floats  # by converter
    current_a: Floats  # by line, from its `from` bus
    loss_w: float


class DcFlow:
    """Built for one state of the switches. Each island is solved by itself."""

    def __init__(self, grid: Grid, formers: Sequence[Former]) -> None:
        self.grid = grid
        index, lines = grid.bus_indices(), grid.lines
        self._nominal_v = grid.buses[0].nominal_voltage_v
        self._from = np.array([index[line.from_bus] for line in lines], dtype=np.intp)
        self._to = np.array([index[line.to_bus] for line in lines], dtype=np.intp)
        self._siemens = np.array([line.in_service / line.r_ohm for line in lines])
        self._load_buses = np.array([index[load.bus] for load in grid.loads], dtype=np.intp)
        stiffness_w = np.zeros((len(index), len(index)))
        for one, other in ((self._from, self._to), (self._to, self._from)):
            np.add.at(stiffness_w, (one, one), self._siemens * self._nominal_v**2)
            np.add.at(stiffness_w, (one, other), -self._siemens * self._nominal_v**2)
        self._islands = [
            _Island(names, index, stiffness_w, formers) for names in _islands(grid, formers)
        ]

    def solve(self, setpoints_pu: Floats, load_w: Floats) -> DcState:
        """Setpoints by converter, powers by load. Raises FlowError if the voltage is lost."""
        count = len(self.grid.buses)
        demand_w = np.bincount(self._load_buses, load_w, count).astype(float)
        voltage_pu, power_w = np.full(count, np.nan), np.zeros(len(setpoints_pu))
        for island in self._islands:
            voltage_pu[island.buses], power_w[island.formers] = island.solve(
                setpoints_pu[island.formers], demand_w[island.buses]
            )
        drop_v = self._nominal_v * (voltage_pu[self._from] - voltage_pu[self._to])
        drop_v[np.isnan(drop_v)] = 0.0
        current_a = drop_v * self._siemens
        return DcState(voltage_pu, power_w, current_a, float(drop_v @ current_a))


def _islands(grid: Grid, formers: Sequence[Former]) -> list[list[str]]:
    """The buses of each part of the grid that has a converter."""
    closed = [(line.from_bus, line.to_bus) for line in grid.lines if line.in_service]
    islands: list[list[str]] = []
    reached: set[str] = set()
    for former in formers:
        if former.bus not in reached:
            joined = spread({former.bus: None}, closed)
            islands.append([bus.name for bus in grid.buses if bus.name in joined])
            reached.update(joined)
    return islands


class _Island:
    def __init__(
        self,
        names: list[str],
        index: dict[str, int],
        stiffness_w: Floats,
        formers: Sequence[Former],
    ) -> None:
        place = {name: at for at, name in enumerate(names)}
        own = {at: former for at, former in enumerate(formers) if former.bus in place}
        self.buses: Indices = np.array([index[name] for name in names])
        self.formers: Indices = np.array(list(own))
        self._where = f" at bus {some_names(names, 4)}" if len(names) < len(index) else ""
        self._at: Indices = np.array([place[former.bus] for former in own.values()])
        self._least_w = np.array([former.least_w for former in own.values()])
        self._most_w = np.array([former.most_w for former in own.values()])
        self._slack_w = _SLACK * self._most_w
        self._stiffness_w = stiffness_w[np.ix_(self.buses, self.buses)]
        self._duties = np.full(len(own), _HOLDING)
        self._voltage_pu = np.ones(len(names))

    def solve(self, setpoints_pu: Floats, demand_w: Floats) -> tuple[Floats, Floats]:
        """The buses' voltages and the converters' powers. Mostly the last duties still fit."""
        found = self._settle(self._duties, setpoints_pu, demand_w, self._voltage_pu)
        if found is None or not self._fits(*found, setpoints_pu):
            self._duties, found = self._eliminate(setpoints_pu, demand_w)
        self._voltage_pu = found[0]
        return found[0], np.clip(found[1], self._least_w, self._most_w)

    def _fits(self, voltage_pu: Floats, power_w: Floats, setpoints_pu: Floats) -> bool:
        is_past_setpoint = self._duties * (voltage_pu[self._at] - setpoints_pu) > _SLACK
        excess_w = np.maximum(power_w - self._most_w, self._least_w - power_w)
        return not (is_past_setpoint | (excess_w > self._slack_w)).any()

    def _eliminate(
        self, setpoints_pu: Floats, demand_w: Floats
    ) -> tuple[Indices, tuple[Floats, Floats]]:
        duties = np.full(len(setpoints_pu), _HOLDING)
        start_pu = np.full(len(demand_w), setpoints_pu.max())
        while True:
            found = self._settle(duties, setpoints_pu, demand_w, start_pu)
            if found is None:
                raise self._failure(duties, float(demand_w.sum()))
            holding = duties == _HOLDING
            if (is_under := holding & (found[1] < self._least_w - self._slack_w)).any():
                duties[is_under] = _AT_LEAST
            elif (is_over := holding & (found[1] > self._most_w + self._slack_w)).any():
                duties[duties == _AT_LEAST] = _HOLDING  # the voltages will fall: they may be needed
                duties[is_over] = _AT_MOST
            else:
                return duties, found

    def _settle(
        self, duties: Indices, setpoints_pu: Floats, demand_w: Floats, start_pu: Floats
    ) -> tuple[Floats, Floats] | None:
        """Newton's method on the currents. None if these duties give no stable state."""
        holding, stiffness_w = duties == _HOLDING, self._stiffness_w
        if not holding.any():
            return None
        held = self._at[holding]
        injected_w = -demand_w
        injected_w[self._at] += np.where(duties == _AT_MOST, self._most_w, self._least_w)
        voltage_pu = start_pu.copy()
        voltage_pu[held] = setpoints_pu[holding]
        for _ in range(_NEWTON_STEPS):
            # The rows sum to zero, and without the common 1 p.u. less is lost to rounding.
            mismatch = stiffness_w @ (voltage_pu - 1) - injected_w / voltage_pu
            jacobian = stiffness_w + np.diag(injected_w / voltage_pu**2)
            mismatch[held] = jacobian[held] = jacobian[:, held] = 0.0
            jacobian[held, held] = 1.0
            # Cholesky fails where the Jacobian is not positive definite: past the nose point.
            _, step_pu, failed = dposv(jacobian, mismatch)
            voltage_pu -= step_pu
            if failed or not voltage_pu.min() > 0:
                return None
            if np.abs(step_pu).max() < _STEP_PU:
                made_w = voltage_pu * (stiffness_w @ (voltage_pu - 1)) + demand_w
                return voltage_pu, made_w[self._at]
        return None

    def _failure(self, duties: Indices, demand_w: float) -> FlowError:
        if demand_w < 0 and not (duties == _HOLDING).any():
            return FlowError(
                f"the DC voltage runs away{self._where}: {-demand_w / 1e3:,.6g} kW is left over "
                f"and the converters absorb {abs(self._least_w.sum()) / 1e3:,.6g} kW at most; "
                "lower the generation or raise absorb_kw"
            )
        cause = (
            "more than the lines can carry"
            if (duties == _HOLDING).any()
            else f"plus losses, and the converters give {self._most_w.sum() / 1e3:,.6g} kW at most"
        )
        return FlowError(
            f"the DC voltage has collapsed{self._where}: the loads take "
            f"{demand_w / 1e3:,.6g} kW, {cause}; shed load"
        )
