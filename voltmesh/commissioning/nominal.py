"""Which nominal voltage a reading belongs to.

The nearest standard voltage is no safe guess: a 230 V grid that stands at 244 V would be taken for
a healthy 240 V one.
"""

from protocols.modbus.maps import ROOT_3

# Line to neutral, or across a two-wire device. The last two belong to 690 V and 800 V strings.
_STANDARD_V = {
    50: (100, 127, 220, 230, 240, 277, 400, 462),
    60: (100, 120, 127, 208, 220, 230, 240, 277, 347, 400, 462),
}
_USUAL_V = {50: (230,), 60: (120,)}  # far more common than their neighbours
_HIGHEST_PUBLIC_V = 347
_FITS_PU = (0.89, 1.13)
_FITS_BEHIND_OWN_TRANSFORMER_PU = (0.89, 1.1)


def nominal_candidates_v(
    measured_v: float | None, frequency_hz: float | None, stated_v: float | None
) -> list[float]:
    """One if it is clear, and none if nothing fits. `stated_v` is the device's own setting."""
    if measured_v is None:
        return [stated_v] if stated_v else []

    def fits(nominal_v: float) -> bool:
        low_pu, high_pu = (
            _FITS_PU if nominal_v <= _HIGHEST_PUBLIC_V else _FITS_BEHIND_OWN_TRANSFORMER_PU
        )
        return low_pu <= measured_v / nominal_v <= high_pu

    def fitting(choices: tuple[float, ...]) -> list[float]:
        return sorted(filter(fits, choices), key=lambda volts: abs(volts - measured_v))

    grid_hz = 60 if (frequency_hz or 0) > 55 else 50
    standard, usual = fitting(_STANDARD_V[grid_hz]), fitting(_USUAL_V[grid_hz])
    stated = fitting((stated_v, round(stated_v / ROOT_3), stated_v / 2)) if stated_v else []
    if stated:
        # A factory setting above the usual voltage would hide an overvoltage just as well.
        is_doubtful = usual and stated[0] > 1.02 * usual[0]
        return [usual[0], stated[0]] if is_doubtful else stated[:1]
    return usual if usual and usual[0] == standard[0] else sorted(standard)
