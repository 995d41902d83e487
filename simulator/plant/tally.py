"""What a run amounts to. Its memory hardly grows with the length of the run."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from protocols.mqtt.feeder import OVERLOADED_ABOVE_PCT
from simulator.grid.flow import Floats, FlowResult
from simulator.plant.base import Plant

# Voltages are judged at three decimals, or a law that holds the limit exactly would be out of
# band half of the time.
BAND_TOLERANCE_PU = 0.0005
_SETTLED_WITHIN = 0.02  # of the rating
_STEPS_KEPT_APART = 500
_MOST_OPEN_ROWS = 64


def is_in_band(lowest_pu: float, highest_pu: float, band_pu: tuple[float, float]) -> bool:
    return (
        band_pu[0] - BAND_TOLERANCE_PU <= lowest_pu and highest_pu <= band_pu[1] + BAND_TOLERANCE_PU
    )


class Settling:
    """When the values came near to their last ones for good.

    The last ones are not known until the end, so the past is kept as the extremes of blocks of
    steps. Blocks grow with their age: the answer is exact for 1,000 steps, then within 0.2%.
    """

    def __init__(self, from_s: float) -> None:
        self._from_s = from_s
        self._steps = 0
        self._blocks: list[tuple[float, Floats, Floats]] = []  # its start, lows and highs
        self._open: list[list[float]] = []
        self._opened_s, self._open_steps = from_s, 0
        self._last: list[float] = []

    def add(self, time_s: float, values: list[float]) -> None:
        if not self._open:
            self._opened_s, self._open_steps = time_s, 0
        self._open.append(values)
        self._last = values
        self._steps += 1
        self._open_steps += 1
        if self._open_steps >= self._steps // _STEPS_KEPT_APART:
            self._blocks.append(self._block())
            self._open = []
        elif len(self._open) >= _MOST_OPEN_ROWS:
            self._open = [extreme.tolist() for extreme in self._block()[1:]]

    def after_s(self, allowed: list[float], end_s: float) -> float:
        last, settled_s = np.array(self._last), end_s
        for start_s, low, high in reversed(self._blocks + ([self._block()] if self._open else [])):
            if (np.maximum(high - last, last - low) > allowed).any():
                break
            settled_s = start_s
        return settled_s - self._from_s

    def _block(self) -> tuple[float, Floats, Floats]:
        rows = np.array(self._open, dtype=np.float32)
        if len(rows) == 1:
            return self._opened_s, rows[0], rows[0]
        return self._opened_s, rows.min(axis=0), rows.max(axis=0)


class Loading:
    """How hard the rated cables and transformers were worked. Without ratings, all is None."""

    def __init__(self) -> None:
        self.max_pct: float | None = None
        self.seconds_overloaded: float | None = None
        self.worst_branch: int | None = None
        self._is_overloaded = False

    def add(self, dt_s: float, state: FlowResult) -> None:
        if state.loading_pct is None or (highest_pct := state.loading_max_pct) is None:
            return
        self.seconds_overloaded = (self.seconds_overloaded or 0.0) + dt_s * self._is_overloaded
        self._is_overloaded = highest_pct > OVERLOADED_ABOVE_PCT
        if highest_pct > (-math.inf if self.max_pct is None else self.max_pct):
            self.max_pct, self.worst_branch = highest_pct, int(np.nanargmax(state.loading_pct))


class Tally:
    """Call `add` after each `advance` of the plant. A state counts until the next one."""

    def __init__(self, plant: Plant, band_pu: tuple[float, float]) -> None:
        self.voltage_min_pu, self.voltage_max_pu = math.inf, -math.inf
        self.seconds_out_of_band = 0.0
        self.loss_wh = self.generated_wh = 0.0
        self.loading = Loading()
        self.initial: dict[str, Any] = {}
        self._plant = plant
        self._band_pu = band_pu
        self._settling = Settling(0.0)
        self._time_s = self._loss_w = self._generated_w = 0.0
        self._is_out = False

    def restart_settling(self, time_s: float) -> None:
        self._settling = Settling(time_s)

    def add(self) -> None:
        plant = self._plant
        state, time_s, converters = (
            plant.state,
            plant.ambient.profile_time_s,
            plant.converters.values(),
        )
        if not self.initial:
            self.initial = self._state({})
        dt_s, self._time_s = time_s - self._time_s, time_s
        self.seconds_out_of_band += dt_s * self._is_out
        self.loading.add(dt_s, state)
        self.loss_wh += self._loss_w * dt_s / 3600
        self.generated_wh += self._generated_w * dt_s / 3600
        low_pu, high_pu, self._loss_w = state.voltage_min_pu, state.voltage_max_pu, state.loss_w
        self._is_out = not is_in_band(low_pu, high_pu, self._band_pu)
        self.voltage_min_pu = min(self.voltage_min_pu, low_pu)
        self.voltage_max_pu = max(self.voltage_max_pu, high_pu)
        powers_w = [unit.p_w for unit in converters]
        self._generated_w = sum(powers_w)
        self._settling.add(time_s, powers_w + [unit.q_var for unit in converters])

    def summary(
        self,
        *,
        law: str,
        steps: int,
        messages: int,
        modes: Mapping[str, str],
        alarms: Mapping[str, Mapping[str, str]],
        report: Mapping[str, Any],
    ) -> dict[str, Any]:
        """The document that `--json` prints. docs/study/running.md explains its keys."""
        converters = self._plant.converters
        allowed = [_SETTLED_WITHIN * unit.rating_va for unit in converters.values()] * 2
        settling_s = round(self._settling.after_s(allowed, self._time_s), 6)
        return {
            "law": law,
            "steps": steps,
            "duration_s": round(self._time_s, 6),
            "settling_s": None if self._plant.failure else settling_s,
            "voltage_min_pu": self.voltage_min_pu,
            "voltage_max_pu": self.voltage_max_pu,
            "seconds_out_of_band": round(self.seconds_out_of_band, 6),
            "loss_wh": self.loss_wh,
            "available_wh": math.fsum(unit.available_wh for unit in converters.values()),
            "curtailed_wh": math.fsum(unit.curtailed_wh for unit in converters.values()),
            "curtailment_spread_pct": self._curtailment_spread_pct(),
            "trips": sum(unit.trips for unit in converters.values()),
            "messages": messages,
            "energy": {
                name: {"available_wh": unit.available_wh, "curtailed_wh": unit.curtailed_wh}
                for name, unit in converters.items()
            },
            "initial": self.initial,
            "final": self._state(modes),
            "alarms": {name: dict(raised) for name, raised in alarms.items() if raised},
            "report": dict(report),
            "generated_wh": self.generated_wh,
            "delivered_wh": self.generated_wh - self.loss_wh,
            **self._wear(),
        }

    def _wear(self) -> dict[str, Any]:
        plant, loading = self._plant, self.loading
        worst, overloaded_s = loading.worst_branch, loading.seconds_overloaded
        taps, capacitors = plant.tap_operations, plant.capacitor_operations
        return {
            "loading_max_pct": loading.max_pct,
            "most_loaded_branch": None if worst is None else plant.setup.grid.branches[worst].name,
            "seconds_overloaded": overloaded_s and round(overloaded_s, 6),
            "tap_operations": sum(taps.values()) if taps else None,
            "capacitor_operations": sum(capacitors.values()) if capacitors else None,
            "operations": {"taps": dict(taps), "capacitors": dict(capacitors)},
        }

    def _curtailment_spread_pct(self) -> float | None:
        """The largest share of their available energy that an owner lost, less the smallest."""
        owners = {spec.name: spec.owner for spec in self._plant.setup.inverters}
        energy_wh: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(2))
        for name, unit in self._plant.converters.items():
            energy_wh[owners.get(name) or name] += unit.curtailed_wh, unit.available_wh
        shares = [lost_wh / of_wh for lost_wh, of_wh in energy_wh.values() if of_wh > 0]
        return 100 * float(max(shares) - min(shares)) if shares else None

    def _state(self, modes: Mapping[str, str]) -> dict[str, Any]:
        """A bus that no source reaches has no voltage."""
        plant, state = self._plant, self._plant.state
        buses = [bus.name for bus in plant.setup.grid.buses]
        generated_w = math.fsum(unit.p_w for unit in plant.converters.values())
        described = {
            "voltage_min_pu": state.voltage_min_pu,
            "voltage_max_pu": state.voltage_max_pu,
            "loss_w": state.loss_w,
            "import_w": state.source_p_w,
            "curtailed_w": math.fsum(unit.curtailed_w for unit in plant.converters.values()),
            "voltage_pu": dict(zip(buses, _known(state.bus_voltage_pu), strict=True)),
            "inverters": {
                name: {
                    "p_w": unit.p_w,
                    "q_var": unit.q_var,
                    "voltage_pu": max(unit.voltages_pu) or None,
                    "curtailed_w": unit.curtailed_w,
                    "soc_pct": unit.soc_pct,
                    "mode": modes.get(name),
                }
                for name, unit in plant.converters.items()
            },
            "delivered_w": generated_w - state.loss_w,
            "loading_max_pct": state.loading_max_pct,
        }
        if state.loading_pct is not None:
            branches = (branch.name for branch in plant.setup.grid.branches)
            loadings = zip(branches, _known(state.loading_pct), strict=True)
            described["loading_pct"] = {name: pct for name, pct in loadings if pct is not None}
        if plant.tap_positions:
            described["tap_positions"] = dict(plant.tap_positions)
        if state.phase_voltages_pu is not None:
            phases = _known(state.phase_voltages_pu)
            described["phase_voltages_pu"] = dict(zip(buses, phases, strict=True))
        return described | plant.details()


def _known(values: Floats) -> Any:
    return np.where(np.isnan(values), np.array(None), values).tolist()
