"""A Grid as the input of power-grid-model."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from power_grid_model import (
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    WindingType,
    initialize_array,
)

from protocols.errors import InputError
from simulator.grid.model import Generator, Grid, Line, Transformer, some_names

_IDEAL_SOURCE_VA = 1e30
_BASE_VA = 1e6
_WINDINGS = {
    "d": WindingType.delta,
    "y": WindingType.wye,
    "yn": WindingType.wye_n,
    "zn": WindingType.zigzag_n,
}
_BY_EXPONENT = (LoadGenType.const_power, LoadGenType.const_current, LoadGenType.const_impedance)

Row = dict[str, Any]


def build_model(
    grid: Grid, injections: Sequence[tuple[str, int]], *, balanced: bool
) -> PowerGridModel:
    """A model with one generator, as yet idle, for each bus and voltage exponent given."""
    node = grid.bus_indices()
    volts = {bus.name: bus.nominal_voltage_v for bus in grid.buses}
    tables: dict[ComponentType, list[Row]] = {
        ComponentType.node: [{"u_rated": bus.nominal_voltage_v} for bus in grid.buses],
        ComponentType.line: [_ends(line, node) | _line(line, grid) for line in grid.lines],
        (ComponentType.generic_branch if balanced else ComponentType.transformer): [
            _ends(item, node) | (_generic_branch(item) if balanced else _wound(item, volts))
            for item in grid.transformers
        ],
        ComponentType.shunt: [
            {"node": node[shunt.bus], "status": 1}
            | dict.fromkeys(("g1", "g0"), shunt.g_siemens)
            | dict.fromkeys(("b1", "b0"), shunt.b_siemens)
            for shunt in grid.shunts
        ],
        ComponentType.source: [
            {"node": node[source.bus], "status": 1, "sk": _IDEAL_SOURCE_VA}
            | {"u_ref": source.voltage_pu, "u_ref_angle": math.radians(source.angle_deg)}
            for source in grid.sources
        ],
        (ComponentType.sym_gen if balanced else ComponentType.asym_gen): [
            {"node": node[bus], "status": 1, "type": _BY_EXPONENT[exponent]}
            | dict.fromkeys(("p_specified", "q_specified"), 0.0 if balanced else (0.0,) * 3)
            for bus, exponent in injections
        ],
    }
    data: dict[Any, Any] = {}
    first_id = 0
    for component, rows in tables.items():
        if rows:
            array = data[component] = initialize_array(DatasetType.input, component, len(rows))
            array["id"] = np.arange(first_id, first_id + len(rows))
            for key in rows[0]:
                array[key] = [row[key] for row in rows]
            first_id += len(rows)
    return PowerGridModel(data, system_frequency=grid.frequency_hz)


def _ends(branch: Line | Transformer, node: dict[str, int]) -> Row:
    return {
        "from_node": node[branch.from_bus],
        "to_node": node[branch.to_bus],
        "from_status": branch.in_service or branch.live_end == branch.from_bus,
        "to_status": branch.in_service or branch.live_end == branch.to_bus,
    }


def _line(line: Line, grid: Grid) -> Row:
    omega = math.tau * grid.frequency_hz
    # Conductance is given as a loss angle, so it needs some capacitance to go with it.
    b1 = line.b_siemens or 1e-9 * line.g_siemens
    return {
        "r1": line.z_ohm.real,
        "x1": line.z_ohm.imag,
        "c1": b1 / omega,
        "tan1": line.g_siemens / b1 if b1 else 0.0,
        "r0": line.z0_ohm.real,
        "x0": line.z0_ohm.imag,
        "c0": (b1 if line.b0_siemens is None else line.b0_siemens) / omega,
        "tan0": 0.0,
    }


def _generic_branch(item: Transformer) -> Row:
    return {
        "r1": item.z_ohm.real,
        "x1": item.z_ohm.imag,
        "g1": item.g_siemens,
        "b1": item.b_siemens,
        "k": item.ratio,
        "theta": math.radians(item.shift_deg),
    }


def _wound(item: Transformer, volts: dict[str, float]) -> Row:
    """The three-phase form, which knows the windings and only shifts by whole clock hours."""
    hours = item.shift_deg / 30
    if abs(hours - round(hours)) > 1e-6 or item.x_ohm < 0 or item.b_siemens > 1e-12:
        raise InputError(
            f"transformer '{item.name}' has no three-phase model (it needs a shift in steps of "
            "30 degrees, and no capacitance); leave out the phases to study this grid balanced"
        )
    split = 2 if item.windings.startswith("YN") else 1
    primary, secondary = item.windings[:split].lower(), item.windings[split:]
    base_ohm = volts[item.to_bus] ** 2 / _BASE_VA
    # A neutral impedance carries three times the zero-sequence current.
    neutral_ohm = (item.z0_ohm - item.z_ohm * (0.1 if secondary == "zn" else 1.0)) / 3
    return {
        "u1": volts[item.from_bus] * item.ratio,
        "u2": volts[item.to_bus],
        "sn": _BASE_VA,
        "uk": abs(item.z_ohm) / base_ohm,
        "pk": item.r_ohm / base_ohm * _BASE_VA,
        "i0": math.hypot(item.g_siemens, item.b_siemens) * base_ohm,
        "p0": item.g_siemens * base_ohm * _BASE_VA,
        "winding_from": _WINDINGS[primary],
        "winding_to": _WINDINGS[secondary],
        "clock": item.clock,
        "r_grounding_to": neutral_ohm.real,
        "x_grounding_to": neutral_ohm.imag,
    } | dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0)


def check_three_phase(grid: Grid, holding: list[Generator], single_phase: Iterable[str]) -> None:
    if holding:
        raise InputError(
            f"{some_names(unit.name for unit in holding)}: a generator that holds its voltage has "
            "no three-phase model; take it over, or leave out the phases"
        )
    floating = grid.energised_buses() - grid.earthed_buses()
    if wrong := dict.fromkeys(bus for bus in single_phase if bus in floating):
        raise InputError(
            f"bus {some_names(wrong)}: single-phase power needs an earthed neutral; feed the bus "
            "from a Dyn, Yzn or YNyn transformer, or leave out the phases"
        )
