"""The AC power flow: built once, then solved for one set of injections after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from power_grid_model import CalculationMethod, ComponentType, DatasetType, initialize_array
from power_grid_model.errors import PowerGridError

from protocols.errors import InputError, VoltmeshError, suggest
from simulator.grid.model import PHASES, Connection, Generator, Grid, Load, some_names
from simulator.grid.pgm import build_model

Floats = NDArray[np.float64]

_NODE, _SOURCE = ComponentType.node, ComponentType.source
# The first is the fastest on a feeder; the second reaches closer to voltage collapse.
_METHODS = (
    (CalculationMethod.iterative_current, 1e-9, 40),
    (CalculationMethod.newton_raphson, 1e-8, 40),
)
_HELD_WITHIN_PU = 1e-8
_MAX_HOLDING_ROUNDS = 40


class FlowError(VoltmeshError):
    """The power flow has no answer."""


@dataclass
class FlowResult:
    """One solved state. Voltages are NaN at a bus that no source reaches."""

    bus_voltage_pu: Floats  # the mean of the phases
    phase_voltages_pu: Floats | None  # buses x 3; None in a balanced flow
    connection_voltages_pu: list[tuple[float, ...]]  # 0.0 where de-energised
    voltage_min_pu: float
    voltage_max_pu: float
    loss_w: float
    source_p_w: float  # import is positive
    source_q_var: float


class AcFlow:
    """Three-phase if any load, generator or connection names a phase; otherwise balanced."""

    def __init__(self, grid: Grid, connections: Sequence[Connection]) -> None:
        self.grid = grid
        self.connections = tuple(connections)
        # Every injection has one slot: connections, then loads, then generators.
        slots: list[Connection | Load | Generator] = [*connections, *grid.loads, *grid.generators]
        index = grid.bus_indices()
        for slot in slots:
            if slot.bus not in index:
                raise InputError(f"the grid has no bus '{slot.bus}'; {suggest(slot.bus, index)}")
        self.balanced = all(slot.phase is None for slot in slots)
        self._slot_buses = np.array([index[slot.bus] for slot in slots], dtype=np.intp)
        self._shares = np.array(
            [[1 / 3 if slot.phase is None else slot.phase == p for p in PHASES] for slot in slots]
        ).reshape(-1, 3)
        self._own = slice(len(connections))
        self._loads = slice(len(connections), len(connections) + len(grid.loads))
        self._generators = slice(self._loads.stop, len(slots))
        self._load_p_w = np.array([-load.p_w for load in grid.loads], dtype=float)
        self._load_q_var = np.array([-load.q_var for load in grid.loads], dtype=float)
        self._generation = np.array([(g.p_w, g.q_var) for g in grid.generators], dtype=float).T
        self._power = np.zeros((2, len(slots)))  # P and Q into the grid
        self._injector = ComponentType.sym_gen if self.balanced else ComponentType.asym_gen
        # Whole rows, in and out, cost the solver's wrapper half the time of chosen columns.
        self._rows = initialize_array(DatasetType.update, self._injector, len(slots))
        self._build()

    def _build(self) -> None:
        grid = self.grid
        names = [grid.buses[bus].name for bus in self._slot_buses]
        self._model = build_model(grid, names, balanced=self.balanced)
        self._source_voltage_pu: float | None = None
        energised = grid.energised_buses()
        self.energised = np.array([bus.name in energised for bus in grid.buses])
        self._dead = np.flatnonzero(~self.energised)
        self._supplied = self.energised[self._slot_buses].astype(float)
        # One generator holds each bus; any other there keeps its Q.
        holders = {
            unit.bus: (self._generators.start + i, unit.voltage_pu)
            for i, unit in enumerate(grid.generators)
            if unit.voltage_pu is not None and unit.bus in energised
        }
        for source in grid.sources:
            holders.pop(source.bus, None)
        self._holders = np.array([slot for slot, _ in holders.values()], dtype=np.intp)
        self._held_pu = np.array([voltage_pu for _, voltage_pu in holders.values()])
        self._holding_var = np.array(
            [grid.generators[slot - self._generators.start].q_var for slot in self._holders]
        )

    def switch_line(self, name: str, closed: bool) -> None:
        """Open or close a line. Buses that lose their source are de-energised."""
        names = [line.name for line in self.grid.lines]
        if name not in names:
            raise InputError(f"the grid has no line '{name}'; {suggest(name, names)}")
        lines = (
            replace(line, in_service=closed) if line.name == name else line
            for line in self.grid.lines
        )
        self.grid = replace(self.grid, lines=tuple(lines))
        self._build()

    def solve(
        self,
        p_w: Sequence[float] | Floats,
        q_var: Sequence[float] | Floats,
        *,
        load_p_scale: float | Floats = 1.0,
        load_q_scale: float | Floats = 1.0,
        generation_scale: float = 1.0,
        source_voltage_pu: float | None = None,
    ) -> FlowResult:
        """The state with `p_w` and `q_var` injected at the connections."""
        power = self._power
        power[0, self._own] = p_w
        power[1, self._own] = q_var
        power[0, self._loads] = self._load_p_w * load_p_scale
        power[1, self._loads] = self._load_q_var * load_q_scale
        if self.grid.generators:
            power[:, self._generators] = self._generation * generation_scale
        # The solver takes NaN to mean "as before", which would serve an old state as new.
        if not np.isfinite(power).all():
            raise FlowError("the power flow was given a power that is not a finite number")
        if source_voltage_pu != self._source_voltage_pu:
            self._set_sources(source_voltage_pu)
        output = self._hold_voltages() if self._holders.size else self._calculate()
        return self._result(output)

    def gradients(self) -> tuple[Floats, Floats]:
        """dV/dP and dV/dQ at the state last solved, in p.u. for each W or var.

        Each is connections x buses x phases, with one phase in a balanced flow.
        """
        own = np.arange(len(self.connections))
        slots = np.concatenate([own, own, self._holders])
        slopes = self._slopes(np.arange(len(slots)) >= len(own), slots)
        slopes, holding = slopes[: 2 * len(own)], slopes[2 * len(own) :]
        if self._holders.size:  # their Q moves too, so that their voltages do not
            answer = np.linalg.solve(self._at_holders(holding).T, self._at_holders(slopes).T)
            slopes = slopes - np.tensordot(answer.T, holding, 1)
        return slopes[: len(own)], slopes[len(own) :]

    def _set_sources(self, voltage_pu: float | None) -> None:
        if voltage_pu is not None and not 0 < voltage_pu < np.inf:
            raise FlowError(f"the source voltage must be above 0 p.u., got {voltage_pu:g}")
        u_ref = np.array([voltage_pu or item.voltage_pu for item in self.grid.sources], dtype=float)
        update: Any = {_SOURCE: {"u_ref": u_ref}}
        self._model.update(update_data=update)
        self._source_voltage_pu = voltage_pu

    def _update(self, power: Floats, rows: Any) -> Any:
        if not self.balanced:
            power = power[..., None] * self._shares
        rows["p_specified"], rows["q_specified"] = power[0], power[1]
        return {self._injector: rows}

    def _calculate(self, batch: Any = None) -> Any:
        if batch is None and self._power.size:
            self._model.update(update_data=self._update(self._power, self._rows))
        outputs: Any = [_NODE, _SOURCE] if batch is None else {_NODE: ["u_pu"]}
        for method, tolerance_pu, iterations in _METHODS:
            try:
                return self._model.calculate_power_flow(
                    symmetric=self.balanced,
                    error_tolerance=tolerance_pu,
                    max_iterations=iterations,
                    calculation_method=method,
                    update_data=batch,
                    output_component_types=outputs,
                )
            except PowerGridError:
                continue
        raise self._failure()

    def _failure(self) -> FlowError:
        drawn_kw = -self._power[0, self._loads].sum() / 1e3
        fed_kw = self._power[0].sum() / 1e3 + drawn_kw
        return FlowError(
            f"the power flow did not converge with {drawn_kw + 0:,.0f} kW of load and "
            f"{fed_kw:,.0f} kW of generation. That is probably more than the grid can carry "
            "(voltage collapse); check the load scale, and the units of powers, impedances and "
            "voltages"
        )

    def _slopes(self, reactive: NDArray[Any], slots: NDArray[np.intp]) -> Floats:
        """Finite differences, in one batch: how all voltages move with P or Q at each slot."""
        step = max(1e-4 * np.abs(self._power).max(), 1.0)
        power = np.repeat(self._power[:, None, :], len(slots) + 1, axis=1)
        power[reactive.astype(np.intp), np.arange(len(slots)), slots] += step
        voltages: Floats = self._calculate(self._update(power, {}))[_NODE]["u_pu"]
        voltages = voltages.reshape(len(slots) + 1, len(self.grid.buses), -1)
        slopes: Floats = (voltages[:-1] - voltages[-1]) / step
        return slopes

    def _at_holders(self, values: Floats) -> Floats:
        means: Floats = values[..., self._slot_buses[self._holders], :].mean(axis=-1)
        return means

    def _hold_voltages(self) -> Any:
        """Newton's method on the Q of the generators that hold a voltage."""
        self._power[1, self._holders] = self._holding_var
        for _ in range(_MAX_HOLDING_ROUNDS):
            output = self._calculate()
            voltages = output[_NODE]["u_pu"].reshape(len(self.grid.buses), -1)
            error_pu = self._held_pu - self._at_holders(voltages)
            if np.abs(error_pu).max() < _HELD_WITHIN_PU:
                self._holding_var = self._power[1, self._holders]
                return output
            slopes = self._at_holders(self._slopes(np.ones_like(self._holders), self._holders))
            self._power[1, self._holders] += np.linalg.lstsq(slopes.T, error_pu)[0]
        names = (self.grid.generators[i - self._generators.start].name for i in self._holders)
        raise FlowError(
            f"the power flow did not converge: generators {some_names(names)} cannot hold their "
            "voltages; check their setpoints"
        )

    @cached_property
    def _terminals(self) -> list[slice]:
        return [
            slice(3) if item.phase is None else slice(i := PHASES.index(item.phase), i + 1)
            for item in self.connections
        ]

    def _result(self, output: Any) -> FlowResult:
        voltages: Floats = output[_NODE]["u_pu"].copy()
        own = voltages[self._slot_buses[self._own]].tolist()
        if self.balanced:
            terminals: list[tuple[float, ...]] = list(zip(own))
        else:
            terminals = [tuple(v[part]) for v, part in zip(own, self._terminals, strict=True)]
        if self._dead.size:
            voltages[self._dead] = np.nan
        source_p_w = sum(output[_SOURCE]["p"].ravel().tolist())
        return FlowResult(
            bus_voltage_pu=voltages if self.balanced else voltages.mean(axis=1),
            phase_voltages_pu=None if self.balanced else voltages,
            connection_voltages_pu=terminals,
            voltage_min_pu=float(np.fmin.reduce(voltages, axis=None)),
            voltage_max_pu=float(np.fmax.reduce(voltages, axis=None)),
            loss_w=source_p_w + float(self._power[0].dot(self._supplied)),
            source_p_w=source_p_w,
            source_q_var=sum(output[_SOURCE]["q"].ravel().tolist()),
        )
