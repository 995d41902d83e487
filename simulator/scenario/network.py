"""A Grid as the circuit that a law may know."""

import cmath
import math
from collections.abc import Mapping

import numpy as np

from controller.laws.network import Element, Forecast, Leg, Network, Regulator, Supply
from simulator.grid.model import PHASES, Connection, Generator, Grid, Line, Load, Phase, Transformer
from simulator.grid.voltage_control import holding_generators

_Block = tuple[complex, complex, complex, complex]  # from-from, from-to, to-from and to-to

_LEAK = 1e-7  # of a transformer's admittance: it gives a side with no earthed neutral a reference
_TURN = cmath.exp(2j * math.pi / 3)
_FROM_SEQUENCES = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
# For each sequence: the 3 x 3 matrix of a unit admittance in it.
_SHAPES = np.einsum("is,js->sij", _FROM_SEQUENCES, _FROM_SEQUENCES.conj()) / 3


def network_of(
    grid: Grid,
    nodes: Mapping[str, Connection],
    load_scale: float = 1.0,
    source_voltage_pu: float | None = None,
) -> Network | None:
    """By phase if anything names a phase. None if a generator holds a voltage."""
    if holding_generators(grid):
        return None
    slots: list[Connection | Load | Generator] = [*nodes.values(), *grid.loads, *grid.generators]
    layout = _Layout(grid, is_balanced=all(slot.phase is None for slot in slots))
    branches = [item for item in grid.branches if item.in_service and layout.legs_at(item.to_bus)]
    elements = [layout.branch(item) for item in branches]
    elements += [
        layout.shunt(item.name, item.live_end, _open_ended_siemens(item))
        for item in grid.branches
        if not item.in_service and item.live_end and layout.legs_at(item.live_end)
    ]
    elements += [
        layout.shunt(item.name, item.bus, complex(item.g_siemens, item.b_siemens))
        for item in grid.shunts
        if layout.legs_at(item.bus)
    ]
    loads = [
        Forecast(legs, scale * item.p_w, scale * item.q_var, item.voltage_exponent, item.fixed)
        for item in grid.loads
        for scale in [1.0 if item.fixed else load_scale]
        if (legs := layout.legs_at(item.bus, item.phase))
    ]
    loads += [
        Forecast(legs, -item.p_w, -item.q_var)
        for item in grid.generators
        if (legs := layout.legs_at(item.bus, item.phase))
    ]
    supplies = [
        Supply(
            point,
            (source_voltage_pu or source.voltage_pu) * layout.legs[point].nominal_v,
            source.angle_deg - 120 * phase,
        )
        for source in grid.sources
        for phase, point in enumerate(layout.legs_at(source.bus))
    ]
    return Network(
        points=len(layout.legs),
        legs=tuple(layout.legs),
        elements=tuple(elements),
        supplies=tuple(supplies),
        loads=tuple(loads),
        regulators=tuple(
            regulator
            for at, item in enumerate(branches)
            if (regulator := layout.regulator(at, item))
        ),
        nodes={name: layout.legs_at(at.bus, at.phase) for name, at in nodes.items()},
        ties=tuple(
            layout.branch(line)
            for line in grid.lines
            if not line.in_service and layout.legs_at(line.from_bus) and layout.legs_at(line.to_bus)
        ),
    )


class _Layout:
    """Each energised bus has one point or three, and each point has one leg of the same number."""

    def __init__(self, grid: Grid, is_balanced: bool) -> None:
        self._width = 1 if is_balanced else 3
        energised = grid.energised_buses()
        self._volts = {bus.name: bus.nominal_voltage_v for bus in grid.buses}
        self._first: dict[str, int] = {}
        self.legs: list[Leg] = []
        for bus in (bus for bus in grid.buses if bus.name in energised):
            self._first[bus.name] = len(self.legs)
            nominal_v = bus.nominal_voltage_v / math.sqrt(self._width)
            for phase in ("",) if is_balanced else PHASES:
                self.legs.append(Leg(bus.name, phase, nominal_v, len(self.legs)))

    def legs_at(self, bus: str, phase: Phase | None = None) -> tuple[int, ...]:
        if (first := self._first.get(bus)) is None:
            return ()
        return (first + PHASES.index(phase),) if phase else tuple(range(first, first + self._width))

    def branch(self, item: Line | Transformer) -> Element:
        if isinstance(item, Line):
            positive = negative = _pi(item.z_ohm, complex(item.g_siemens, item.b_siemens))
            b0_siemens = item.b_siemens if item.b0_siemens is None else item.b0_siemens
            zero = _pi(item.z0_ohm, 1j * b0_siemens)
        else:
            zero, positive, negative = self._windings(item)
        values = positive if self._width == 1 else _by_phase(zero, positive, negative)
        scale = math.sqrt(3 / self._width)
        rated_a = [rated_a and scale * rated_a for rated_a in item.max_currents_a]
        return Element(
            item.name,
            "line" if isinstance(item, Line) else "transformer",
            (item.from_bus, item.to_bus),
            self.legs_at(item.from_bus) + self.legs_at(item.to_bus),
            tuple(value.real for value in values),
            tuple(value.imag for value in values),
            tuple(each for each in rated_a for _ in range(self._width)) if any(rated_a) else (),
        )

    def _windings(self, item: Transformer) -> tuple[_Block, _Block, _Block]:
        """In the zero, positive and negative sequence."""
        turns = item.ratio * self._volts[item.from_bus] / self._volts[item.to_bus]
        shift_rad = math.radians(item.shift_deg if self._width == 1 else 30 * item.clock)
        section = _pi(item.z_ohm, complex(item.g_siemens, item.b_siemens))
        y0, leak = 1 / item.z0_ohm, _LEAK / abs(item.z_ohm)
        at_from, at_to = (bus in item.earthed_ends for bus in (item.from_bus, item.to_bus))
        through = -y0 * (at_from and at_to)
        zero = (y0 * at_from + leak, through, through, y0 * at_to + leak)
        is_reversed = item.clock % 4 == 2
        return (
            _behind(-turns if is_reversed else turns, zero),
            _behind(cmath.rect(turns, shift_rad), section),
            _behind(cmath.rect(turns, -shift_rad), section),
        )

    def shunt(self, name: str, bus: str, y_siemens: complex) -> Element:
        values = (y_siemens * np.eye(self._width)).ravel()
        g_siemens, b_siemens = tuple(values.real.tolist()), tuple(values.imag.tolist())
        return Element(name, "shunt", (bus,), self.legs_at(bus), g_siemens, b_siemens)

    def regulator(self, element: int, item: Line | Transformer) -> Regulator | None:
        own = item.regulator if isinstance(item, Transformer) else None
        if own is None or not own.step_pu or not (legs := self.legs_at(own.bus)):
            return None
        first = 0 if own.bus == item.from_bus else self._width
        tapped = tuple(range(first, first + self._width))
        return Regulator(element, tapped, abs(own.step_pu), legs, own.setpoint_pu, own.deadband_pu)


def _pi(z_ohm: complex, y_siemens: complex) -> _Block:
    own = 1 / z_ohm + y_siemens / 2
    return own, -1 / z_ohm, -1 / z_ohm, own


def _behind(turns: complex, block: _Block) -> _Block:
    """With an ideal transformer at the from end."""
    return block[0] / abs(turns) ** 2, block[1] / turns.conjugate(), block[2] / turns, block[3]


def _open_ended_siemens(item: Line | Transformer) -> complex:
    """A transformer that is open at its to end is left out: its magnetising current is small."""
    is_seen = isinstance(item, Line) or item.live_end == item.to_bus
    return complex(item.g_siemens, item.b_siemens) * is_seen


def _by_phase(zero: _Block, positive: _Block, negative: _Block) -> list[complex]:
    if positive == negative:  # written so, equal entries are exactly equal, and pack well
        blocks = [
            [[(y0 + 2 * y1) / 3 if i == j else (y0 - y1) / 3 for j in range(3)] for i in range(3)]
            for y0, y1 in zip(zero, positive, strict=True)
        ]
    else:
        blocks = np.einsum("sb,sij->bij", [zero, positive, negative], _SHAPES).tolist()
    return [y for end in (0, 2) for i in range(3) for y in blocks[end][i] + blocks[end + 1][i]]
