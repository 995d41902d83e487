"""The AC power flow: built once, then solved for one set of injections after another."""

import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from power_grid_model import CalculationMethod, ComponentType, DatasetType, initialize_array
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined,unused-ignore]

from protocols.errors import InputError, suggest
from simulator.grid.admittance import Admittances, Complexes, branch_loading_pct
from simulator.grid.model import PHASES, Connection, Generator, Grid, Load
from simulator.grid.pgm import build_model, check_three_phase
from simulator.grid.regulators import Regulators
from simulator.grid.result import FlowError, FlowResult
from simulator.grid.slopes import Jacobian, Slopes
from simulator.grid.voltage_control import VoltageControl
from simulator.grid.warm_flow import MOST_ENTRIES, Slots, WarmFlow, checked_flow

__all__ = ["AcFlow", "Floats", "FlowError", "FlowResult", "phase_shares"]

Floats = NDArray[np.float64]

_NODE, _SOURCE = ComponentType.node, ComponentType.source
# The first is the fastest on a feeder; the second reaches closer to voltage collapse.
_METHODS = (
    (CalculationMethod.iterative_current, 1e-9, 40),
    (CalculationMethod.newton_raphson, 1e-8, 40),
)
_WARM_AFTER_SOLVES = 16  # preparing a WarmFlow takes about as long as these


def phase_shares(slots: Iterable[Connection | Load | Generator]) -> Floats:
    """The part of each one's power that is on phases a, b and c."""
    shares = [[1 / 3 if slot.phase is None else slot.phase == p for p in PHASES] for slot in slots]
    return np.array(shares).reshape(-1, 3)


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
        self._shares = phase_shares(slots)
        self._own = slice(len(connections))
        self._loads = slice(len(connections), len(connections) + len(grid.loads))
        self._generators = slice(self._loads.stop, len(slots))
        self._demand = np.array([(-load.p_w, -load.q_var) for load in grid.loads], dtype=float).T
        self._fixed = np.flatnonzero([load.fixed for load in grid.loads])
        self._exponents = np.zeros(len(slots), dtype=np.intp)
        self._exponents[self._loads] = [load.voltage_exponent for load in grid.loads]
        self._yielding = np.flatnonzero(self._exponents)
        self._generation = np.array([(g.p_w, g.q_var) for g in grid.generators], dtype=float).T
        self._power = np.zeros((2, len(slots)))  # P and Q into the grid
        self._flat_power = self._power.ravel()
        self._own_w, self._own_var = self._power[:, self._own]
        self._load_w, self._load_var = self._power[:, self._loads]
        self._demand_w, self._demand_var = self._demand.reshape(2, -1).copy()
        self._own_buses = self._slot_buses[self._own]
        self._injector = ComponentType.sym_gen if self.balanced else ComponentType.asym_gen
        # Whole rows, in and out, cost the solver's wrapper half the time of chosen columns.
        self._rows = initialize_array(DatasetType.update, self._injector, len(slots))
        self._regulators = Regulators(grid)
        self.tap_operations = self._regulators.operations
        self.capacitor_operations: dict[str, int] = {}
        self._index = index
        self._held_w = 0.0  # the little P that the sources of voltage-holding generators still give
        self._sizes_pu: Floats = np.zeros(0)  # of the voltages last solved
        self._angles_rad: Floats | None = None  # None if the WarmFlow solved them
        self._build()

    @property
    def tap_positions(self) -> dict[str, int]:
        return self._regulators.positions

    def _build(self) -> None:
        grid = self.grid
        names = [grid.buses[bus].name for bus in self._slot_buses]
        self._holding = VoltageControl(grid, self._calculate)
        if not self.balanced:
            single = (bus for bus, share in zip(names, self._shares, strict=True) if 1 in share)
            check_three_phase(grid, self._holding.units, single)
        injections = list(zip(names, self._exponents.tolist(), strict=True))
        sourced = replace(grid, sources=self._holding.sources)
        self._model = build_model(sourced, injections, balanced=self.balanced)
        self._source_voltage_pu: float | None = None
        self._forget_answers()
        energised = grid.energised_buses()
        self.energised = np.array([bus.name in energised for bus in grid.buses])
        self._dead = np.flatnonzero(~self.energised)
        self._supplied = self.energised[self._slot_buses].astype(float)
        self._admittances: Admittances | None = None
        self._jacobian: Jacobian | None = None
        self._to_currents, self.rated_branches = None, np.zeros(0, dtype=np.intp)
        if grid.has_ratings:
            self._admittances = Admittances(grid, balanced=self.balanced)
            self._to_currents, self.rated_branches = self._admittances.rated_currents()

    def _forget_answers(self) -> None:
        self._last: tuple[bytes, FlowResult] | None = None  # with the powers that it answers
        self._warm: WarmFlow | None = None
        self._library_solves = 0

    def regulate(self, dt_s: float) -> bool:
        """Let the tap changers watch the state last solved for `dt_s`. Did any move?"""
        if not self._regulators.watch(self._mean_voltage_pu, dt_s):
            return False
        positions = self.tap_positions
        regulated = (item for item in self.grid.transformers if item.name in positions)
        moved = {item.name: item.at_position(positions[item.name]) for item in regulated}
        self.grid = self.grid.with_transformers(moved)
        self._build()
        return True

    def precisely(self) -> AbstractContextManager[object]:
        return nullcontext()

    def _mean_voltage_pu(self, bus: str) -> float:
        return float(self._sizes_pu[self._index[bus]].mean())

    def _phasors_pu(self) -> Complexes:
        if self._warm is not None and self._angles_rad is None:
            return self._warm.phasors_pu
        phasors: Complexes = self._sizes_pu * np.exp(1j * np.asarray(self._angles_rad))
        return phasors.ravel()

    def switch_line(self, name: str, closed: bool) -> None:
        """Open or close a line. Buses that lose their source are de-energised."""
        self.grid = self.grid.with_line_switched(name, closed)
        self._build()

    def solve(
        self,
        p_w: Sequence[float] | Floats,
        q_var: Sequence[float] | Floats,
        *,
        load_p_scale: float | Floats = 1.0,
        load_q_scale: float | Floats = 1.0,
        generation_scale: float | Floats = 1.0,
        source_voltage_pu: float | None = None,
    ) -> FlowResult:
        """The state with `p_w` and `q_var` injected at the connections. Do not change it."""
        power = self._power
        self._own_w[...], self._own_var[...] = p_w, q_var
        np.multiply(self._demand_w, load_p_scale, self._load_w)
        np.multiply(self._demand_var, load_q_scale, self._load_var)
        if self._fixed.size:
            power[:, self._loads.start + self._fixed] = self._demand[:, self._fixed]
        if self.grid.generators:
            power[:, self._generators] = self._generation * generation_scale
        # The solver takes NaN to mean "as before", which would serve an old state as new.
        if not math.isfinite(self._flat_power.dot(self._flat_power)):
            raise FlowError("the power flow was given a power that is not a finite number")
        if source_voltage_pu != self._source_voltage_pu:
            self._set_sources(source_voltage_pu)
        asked = power.tobytes()
        if self._last is None or self._last[0] != asked:
            self._last = None
            self._last = asked, self._result(self._solve_warm() or self._solve_by_library())
        return self._last[1]

    def _solve_warm(self) -> complex | None:
        """The sources' P + jQ."""
        if self._warm is None or (source_va := self._warm.solve(self._power)) is None:
            return None
        self._sizes_pu, self._angles_rad = np.abs(self._warm.phasors_pu), None
        if not self.balanced:
            self._sizes_pu = self._sizes_pu.reshape(-1, 3)
        return source_va

    def _solve_by_library(self) -> complex:
        if self._power.size:
            self._model.update(update_data=self._update(self._power, self._rows))
        output = self._holding.settle(self._model) if self._holding.units else self._calculate()
        if output is None:
            raise self._failure()
        self._sizes_pu, self._angles_rad = output[_NODE]["u_pu"].copy(), output[_NODE]["u_angle"]
        self._library_solves += 1
        if self._warm is not None:
            self._warm.resume_from(self._phasors_pu())
        elif self._library_solves == _WARM_AFTER_SOLVES:
            self._warm = self._warm_flow()
        sources = output[_SOURCE][: len(self.grid.sources)]
        self._held_w = sum(output[_SOURCE]["p"][len(sources) :].ravel().tolist())
        return complex(sum(sources["p"].ravel().tolist()), sum(sources["q"].ravel().tolist()))

    def _warm_flow(self) -> WarmFlow | None:
        if self._holding.units or self._sizes_pu.size > MOST_ENTRIES:
            return None
        admittances = self._admittances or Admittances(self.grid, balanced=self.balanced)
        slots = Slots(self._slot_buses, self._shares, self._exponents)
        return checked_flow(admittances, self._free_buses(), slots, self._phasors_pu(), self._power)

    def _free_buses(self) -> NDArray[np.bool_]:
        is_free = self.energised.copy()
        is_free[[self._index[source.bus] for source in self.grid.sources]] = False
        return is_free

    def voltage_spans(self, p_w: Floats, q_var: Floats, **conditions: Any) -> Floats:
        """The lowest and highest voltage for each row of injections, or NaN without a solution.

        `conditions` are those of `solve`. The rows go in one batch where they can.
        """
        if not self._holding.units and self._power.size and np.isfinite([p_w, q_var]).all():
            with suppress(FlowError):
                self.solve(p_w[0], q_var[0], **conditions)
                power = np.repeat(self._power[:, None, :], len(p_w), axis=1)
                power[:, :, self._own] = p_w, q_var
                voltages = self._calculate(self._update(power, {}))[_NODE]["u_pu"]
                live = voltages[:, self.energised].reshape(len(p_w), -1)
                return np.stack([live.min(axis=1), live.max(axis=1)], axis=1)
        spans = np.full((len(p_w), 2), np.nan)
        for row, injections in enumerate(zip(p_w, q_var, strict=True)):
            with suppress(FlowError):
                state = self.solve(*injections, **conditions)
                spans[row] = state.voltage_min_pu, state.voltage_max_pu
        return spans

    def slopes(self, unit_va: Floats) -> Slopes:
        """At the state last solved, for changes of P and Q in each connection's `unit_va`."""
        if self._jacobian is None:
            self._jacobian = Jacobian(
                self._admittances or Admittances(self.grid, balanced=self.balanced),
                self._free_buses(),
                self._own_buses,
                self._shares[self._own],
                np.array([self._index[unit.bus] for unit in self._holding.units], dtype=np.intp),
            )
        sizes_pu = self._sizes_pu.reshape(len(self.energised), -1)
        slots, exponents_va = self._yielding, np.zeros(sizes_pu.shape, dtype=complex)
        buses, exponents = self._slot_buses[slots], self._exponents[slots, None]
        powers_va = (self._power[0, slots] + 1j * self._power[1, slots])[:, None]
        shares = 1.0 if self.balanced else self._shares[slots]
        np.add.at(
            exponents_va, buses, exponents * powers_va * shares * sizes_pu[buses] ** exponents
        )
        return self._jacobian.slopes(self._phasors_pu(), exponents_va.ravel(), unit_va)

    def gradients(self) -> tuple[Floats, Floats]:
        """dV/dP and dV/dQ at the state last solved, in p.u. for each W or var.

        Each is connections x buses x phases, with one phase in a balanced flow.
        """
        count = len(self.connections)
        # Finite differences, in one batch whose last member is the state itself.
        step = max(1e-4 * np.abs(self._power).max(initial=0.0), 1.0)
        power = np.repeat(self._power[:, None, :], 2 * count + 1, axis=1)
        own = np.arange(count)
        power[0, own, own] += step
        power[1, own + count, own] += step
        output = self._calculate(self._update(power, {}))
        voltages, sources_w = output[_NODE]["u_pu"], output[_SOURCE]["p"]
        slopes = (voltages[:-1] - voltages[-1]) / step
        if self._holding.units:
            slopes = self._holding.released(slopes, (sources_w[:-1] - sources_w[-1]) / step)
        slopes = slopes.reshape(2, count, len(self.grid.buses), 1 if self.balanced else 3)
        return slopes[0], slopes[1]

    def _set_sources(self, voltage_pu: float | None) -> None:
        if voltage_pu is not None and not 0 < voltage_pu < np.inf:
            raise FlowError(f"the source voltage must be above 0 p.u., got {voltage_pu:g}")
        u_ref = np.array([item.voltage_pu for item in self._holding.sources], dtype=float)
        if voltage_pu is not None:
            u_ref[: len(self.grid.sources)] = voltage_pu
        update: Any = {_SOURCE: {"u_ref": u_ref}}
        self._model.update(update_data=update)
        self._source_voltage_pu = voltage_pu
        self._forget_answers()

    def _update(self, power: Floats, rows: Any) -> Any:
        if not self.balanced:
            power = power[..., None] * self._shares
        rows["p_specified"], rows["q_specified"] = power[0], power[1]
        return {self._injector: rows}

    def _calculate(self, batch: Any = None) -> Any:
        outputs: Any = [_NODE, _SOURCE] if batch is None else {_NODE: ["u_pu"], _SOURCE: ["p"]}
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

    @cached_property
    def _terminals(self) -> list[slice]:
        return [
            slice(3) if item.phase is None else slice(i := PHASES.index(item.phase), i + 1)
            for item in self.connections
        ]

    def _injected_w(self, voltages_pu: Floats) -> float:
        """The sum over all slots, some of which are loads that follow their voltage."""
        weights = self._supplied
        if (slots := self._yielding).size:
            at_slots = voltages_pu[self._slot_buses[slots]].reshape(len(slots), -1)
            factors = at_slots ** self._exponents[slots, None]
            weights = weights.copy()
            weights[slots] = (factors * self._shares[slots]).sum(axis=1)
        return float(self._power[0].dot(weights))

    def _result(self, source_va: complex) -> FlowResult:
        voltages = live = self._sizes_pu
        own = voltages[self._own_buses].tolist()
        if self.balanced:
            terminals: list[tuple[float, ...]] = list(zip(own))
        else:
            terminals = [tuple(v[part]) for v, part in zip(own, self._terminals, strict=True)]
        loss_w = source_va.real + self._held_w + self._injected_w(voltages)
        if self._dead.size:
            voltages, live = voltages.copy(), voltages[self.energised]
            voltages[self._dead] = np.nan
        result = FlowResult(
            voltages if self.balanced else voltages.mean(axis=1),
            None if self.balanced else voltages,
            terminals,
            live.item(live.argmin()),
            live.item(live.argmax()),
            loss_w,
            source_va.real,
            source_va.imag,
        )
        if self._to_currents is not None:
            result.currents_pu = currents_pu = self._to_currents @ self._phasors_pu()
            count = len(self.grid.lines) + len(self.grid.transformers)
            result.loading_pct = branch_loading_pct(currents_pu, self.rated_branches, count)
            result.loading_max_pct = float(np.fmax.reduce(result.loading_pct))
        return result
