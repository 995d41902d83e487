"""What is kept of a run as it goes: rows on disk, and a bounded trace for the report."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.grid.model import PHASES
from simulator.plant.base import Plant
from voltmesh.study import tables

_TRACE_NUMBERS = 200_000
_LEAST_FRAMES, _MOST_FRAMES = 24, 900


@dataclass(frozen=True, slots=True)
class Frame:
    step: int
    time_s: float
    lowest_pu: float  # of any bus and phase since the frame before, so that no peak is missed
    highest_pu: float
    voltages_pu: NDArray[np.float32]  # by bus, and by phase in a three-phase flow
    powers: NDArray[np.float32]  # P, Q and available P, by inverter
    loading_pct: float | None = None  # the highest since the frame before

    def after(self, dropped: "Frame") -> "Frame":
        lowest_pu = min(self.lowest_pu, dropped.lowest_pu)
        highest_pu = max(self.highest_pu, dropped.highest_pu)
        loading_pct = _highest(self.loading_pct, dropped.loading_pct)
        return replace(self, lowest_pu=lowest_pu, highest_pu=highest_pu, loading_pct=loading_pct)


class Trace:
    """When it is full, every other frame goes. So it is as fine as its size allows at any time."""

    def __init__(self, stride: int) -> None:
        self.frames: list[Frame] = []
        self._stride = stride

    def add(self, frame: Frame) -> None:
        self._append(frame)
        room = _TRACE_NUMBERS // (frame.voltages_pu.size + frame.powers.size)
        if len(self.frames) > min(max(room, _LEAST_FRAMES), _MOST_FRAMES):
            frames, self.frames = self.frames, []
            self._stride *= 2
            for each in frames:
                self._append(each)

    def _append(self, frame: Frame) -> None:
        """A frame between two strides stays only for as long as it is the newest."""
        frames, stride = self.frames, self._stride
        if len(frames) > 1 and frames[-1].step // stride == frames[-2].step // stride:
            frame = frame.after(frames.pop())
        frames.append(frame)


class Recorder:
    """Call `watch` after each step, and `close` at the end."""

    def __init__(
        self,
        law: str,
        plant: Plant,
        modes: Callable[[], Mapping[str, str]],
        stride: int,
        paths: Mapping[str, Path],
    ) -> None:
        self.trace = Trace(stride)
        self._law, self._plant, self._modes, self._stride = law, plant, modes, stride
        self._buses = [bus.name for bus in plant.setup.grid.buses]
        self._tables = {name: tables.Table(path) for name, path in paths.items()}
        self._step = self._due_step = 0
        self._time_s = 0.0
        self._lowest_pu, self._highest_pu = math.inf, -math.inf
        self._loading_pct: float | None = None

    def watch(self, step: int) -> None:
        state = self._plant.state
        self._step, self._time_s = step, self._plant.ambient.profile_time_s
        self._lowest_pu = min(self._lowest_pu, state.voltage_min_pu)
        self._highest_pu = max(self._highest_pu, state.voltage_max_pu)
        self._loading_pct = _highest(self._loading_pct, state.loading_max_pct)
        if step >= self._due_step:
            self._sample()

    def close(self) -> None:
        if self._lowest_pu < math.inf and not self._plant.failure:
            self._sample()
        for table in self._tables.values():
            table.close()

    def _sample(self) -> None:
        state, units = self._plant.state, self._plant.converters.values()
        extremes_pu = self._lowest_pu, self._highest_pu
        totals_w = (
            state.source_p_w,
            state.loss_w,
            math.fsum(unit.available_w for unit in units),
            math.fsum(unit.curtailed_w for unit in units),
            math.fsum(unit.p_w for unit in units) - state.loss_w,
        )
        when = self._law, self._time_s
        feeder_row = *when, *extremes_pu, *map(_tenths, totals_w), self._loading_pct
        self._tables[tables.FEEDER].add([feeder_row])
        self._tables[tables.INVERTERS].add((*when, *row) for row in self._inverter_rows())
        self._tables[tables.VOLTAGES].add((*when, *row) for row in self._voltage_rows())
        phases_pu = state.phase_voltages_pu
        voltages_pu = (state.bus_voltage_pu if phases_pu is None else phases_pu).astype(np.float32)
        powers = np.array([(unit.p_w, unit.q_var, unit.available_w) for unit in units], np.float32)
        frame = Frame(
            self._step, self._time_s, *extremes_pu, voltages_pu, powers, self._loading_pct
        )
        self.trace.add(frame)
        self._due_step = (self._step // self._stride + 1) * self._stride
        self._lowest_pu, self._highest_pu = math.inf, -math.inf
        self._loading_pct = None

    def _inverter_rows(self) -> Iterator[tuple[Any, ...]]:
        modes = self._modes()
        for name, unit in self._plant.converters.items():
            powers = map(_tenths, (unit.p_w, unit.q_var, unit.available_w, unit.curtailed_w))
            yield name, modes.get(name), max(unit.voltages_pu) or None, *powers, unit.soc_pct

    def _voltage_rows(self) -> Iterator[tuple[str, str | None, float]]:
        state = self._plant.state
        if state.phase_voltages_pu is None:
            for bus, voltage_pu in zip(self._buses, state.bus_voltage_pu.tolist(), strict=True):
                yield bus, None, voltage_pu
            return
        for bus, phases_pu in zip(self._buses, state.phase_voltages_pu.tolist(), strict=True):
            # A phase that a bus lacks has no row. A de-energised bus keeps its rows, empty.
            is_dead = all(map(math.isnan, phases_pu))
            for phase, voltage_pu in zip(PHASES, phases_pu, strict=True):
                if is_dead or not math.isnan(voltage_pu):
                    yield bus, phase, voltage_pu


def _highest(one: float | None, other: float | None) -> float | None:
    return other if one is None else one if other is None else max(one, other)


def _tenths(power: float) -> float:
    return round(power, 1)
