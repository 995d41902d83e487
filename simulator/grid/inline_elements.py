"""The entries of a typed grid as the model's elements."""

import math

from msgspec.structs import replace

from protocols.errors import FieldError
from simulator.grid import model
from simulator.grid.energy import energy_of
from simulator.grid.inline_entries import (
    InlineGenerator,
    InlineLine,
    InlineSwitch,
    InlineTransformer,
    split_vector_group,
)
from simulator.grid.regulators import adjusted, tap_changer


def build_line(name: str, line: InlineLine | InlineSwitch, frequency_hz: float) -> model.Line:
    if isinstance(line, InlineSwitch):
        ends = line.from_bus, line.to_bus
        return model.Line(name, *ends, 0.0, 0.0, line.closed, max_current_a=line.max_current_a)
    r0_ohm, x0_ohm, count = line.total("r0_ohm"), line.total("x0_ohm"), line.parallel
    return model.Line(
        name,
        line.from_bus,
        line.to_bus,
        r_ohm=(line.total("r_ohm") or 0.0) / count,
        x_ohm=(line.total("x_ohm") or 0.0) / count,
        in_service=line.in_service,
        b_siemens=math.tau * frequency_hz * (line.total("c_nf") or 0.0) * 1e-9 * count,
        r0_ohm=r0_ohm and r0_ohm / count,
        x0_ohm=x0_ohm and x0_ohm / count,
        max_current_a=line.max_current_a and line.max_current_a * count,
    )


def build_transformer(
    name: str, item: InlineTransformer, volts: dict[str, float], sides: dict[str, str]
) -> model.Transformer:
    """`sides` has the end of this transformer that lies nearer to each bus."""
    fixed = _at_tap(name, item, volts)
    if item.setpoint_pu is None:
        return fixed
    position = item.tap_pct / item.tap_step_pct
    if abs(position - round(position)) > 1e-3:
        raise FieldError(f"must be a whole number of steps of {item.tap_step_pct:g}%", "tap_pct")
    bus = item.regulated_bus or item.to_bus
    if bus not in sides:
        raise FieldError(f"there is no bus '{bus}' that this transformer feeds", "regulated_bus")
    changer = tap_changer(
        lambda at: [_at_tap(name, replace(item, tap_pct=at * item.tap_step_pct), volts)],
        range(item.tap_min, item.tap_max + 1),
        round(position),
        sides[bus],
    )
    changer = adjusted(changer, item.setpoint_pu, item.deadband_pu, item.delay_s)
    return fixed.regulated_by(replace(changer, bus=bus))


def _at_tap(name: str, item: InlineTransformer, volts: dict[str, float]) -> model.Transformer:
    base_ohm = item.to_kv**2 * 1e3 / item.rating_kva
    turns = item.from_kv * (1 + item.tap_pct / 100) / item.to_kv
    windings, clock = split_vector_group(item.vector_group) or ("Dyn", 11)
    return model.Transformer(
        name,
        item.from_bus,
        item.to_bus,
        r_ohm=base_ohm * item.ur_pct / 100,
        x_ohm=base_ohm * math.sqrt(item.uk_pct**2 - item.ur_pct**2) / 100,
        in_service=item.in_service,
        ratio=turns * volts[item.to_bus] / volts[item.from_bus],
        shift_deg=30.0 * clock if item.shift_deg is None else item.shift_deg,
        windings=windings,
        max_current_a=model.rated_current_a(item.rating_kva * 1e3, item.to_kv * 1e3),
        max_from_current_a=model.rated_current_a(item.rating_kva * 1e3, item.from_kv * 1e3),
    )


def build_generator(name: str, unit: InlineGenerator) -> model.Generator:
    rating_va = None if unit.rating_kva is None else unit.rating_kva * 1e3
    return model.Generator(
        *(name, unit.bus, unit.power.real, unit.power.imag, rating_va, unit.phase),
        energy=energy_of(unit.type, unit.name),
        installed_w=None if unit.scaling == 1 else unit.p_kw * 1e3,
        profile=unit.profile,
    )
