"""What the plant and the optimum need from an AC power flow, whichever program solves it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from simulator.grid.flow import Floats, FlowResult
from simulator.grid.model import Connection, Grid


class Flow(Protocol):
    @property
    def grid(self) -> Grid:
        """With its switches as they are now."""

    @property
    def connections(self) -> Sequence[Connection]: ...

    @property
    def balanced(self) -> bool: ...

    @property
    def energised(self) -> NDArray[np.bool_]:
        """For each bus, whether a source reaches it."""

    @property
    def rated_branches(self) -> NDArray[np.intp]:
        """For each entry of a result's `currents_pu`, its place in `grid.branches`."""

    @property
    def tap_positions(self) -> Mapping[str, int]: ...

    @property
    def tap_operations(self) -> Mapping[str, int]:
        """The steps that each regulator has made since it settled at the start."""

    @property
    def capacitor_operations(self) -> Mapping[str, int]: ...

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
        """The state with these injections at the connections. It never moves a tap."""

    def regulate(self, dt_s: float) -> bool:
        """Let regulators and capacitors watch the state last solved for `dt_s`. Did any act?

        With an infinite `dt_s` they act at once, and nothing is counted as an operation.
        """

    def precisely(self) -> AbstractContextManager[object]:
        """Within this block, `solve` is repeatable to 1e-8 p.u., as gradients need."""

    def switch_line(self, name: str, closed: bool) -> None: ...


Engine = Callable[[Grid, Sequence[Connection]], Flow]
