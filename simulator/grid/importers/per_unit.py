"""A branch that a file gives in per unit of its buses' voltages."""

from simulator.grid.model import Bus, Line, Transformer, rated_current_a


def per_unit_branch(
    name: str,
    ends: tuple[Bus, Bus],
    z_pu: complex,
    y_pu: complex,
    *,
    base_va: float,
    in_service: bool,
    ratio: float = 1.0,
    shift_deg: float = 0.0,
    rating_va: float | None = None,
) -> Line | Transformer:
    """A line, unless it changes the voltage or its angle. `y_pu` is the whole shunt admittance."""
    one, other = ends
    base_ohm = other.nominal_voltage_v**2 / base_va
    z, y = z_pu * base_ohm, y_pu / base_ohm
    pi_section = (name, one.name, other.name, z.real, z.imag, in_service, y.real, y.imag)
    from_a, to_a = (rating_va and rated_current_a(rating_va, bus.nominal_voltage_v) for bus in ends)
    if one.nominal_voltage_v == other.nominal_voltage_v and ratio == 1 and shift_deg == 0:
        return Line(*pi_section, max_current_a=to_a)
    return Transformer(
        *pi_section, ratio=ratio, shift_deg=shift_deg, max_current_a=to_a, max_from_current_a=from_a
    )
