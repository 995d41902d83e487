"""The units of a time series' values, and how a heading names them."""

import re
from dataclasses import dataclass

from protocols.files.table import column_key

UNIT_NAMES = "pu, %, W/m2, W, kW, MW, Wh, kWh, MWh, Wh/m2 or J/cm2"


@dataclass(frozen=True)
class Unit:
    name: str
    scale: float  # to kW or to a factor; for energy, to an hour of either
    needs_base: bool = False  # a power must be told what counts as 1
    is_energy: bool = False


FACTOR = Unit("pu", 1.0)
IRRADIANCE = Unit("W/m2", 1e-3)  # panels are rated at 1,000 W/m2
WATT = Unit("W", 1e-3, needs_base=True)
KILOWATT_HOUR = Unit("kWh", 1.0, needs_base=True, is_energy=True)

# By column key.
_UNITS = {
    spelling: unit
    for unit, spellings in (
        (FACTOR, "pu factor fraction kw_per_kwp w_per_wp"),
        (Unit("%", 0.01), "pct percent"),
        (IRRADIANCE, "w_per_m2 w_m2 wm2 w_m_2 wm_2 w_per_sqm w_per_qm watts_per_m2"),
        (Unit("W/kWp", 1e-3), "w_per_kwp"),
        (Unit("kW/m2", 1.0), "kw_per_m2"),
        (WATT, "w watt watts"),
        (Unit("kW", 1.0, needs_base=True), "kw kilowatt kilowatts"),
        (Unit("MW", 1e3, needs_base=True), "mw"),
        (Unit("Wh", 1e-3, needs_base=True, is_energy=True), "wh w_h watt_hours"),
        (KILOWATT_HOUR, "kwh kw_h kwhr kilowatt_hours"),
        (Unit("MWh", 1e3, needs_base=True, is_energy=True), "mwh"),
        (Unit("Wh/m2", 1e-3, is_energy=True), "wh_per_m2 wh_m2 wh_m_2"),
        (Unit("kWh/m2", 1.0, is_energy=True), "kwh_per_m2 kwhr_per_m2 kwh_m2"),
        (Unit("kWh/kWp", 1.0, is_energy=True), "kwh_per_kwp"),
        (Unit("J/m2", 1 / 3.6e6, is_energy=True), "j_per_m2"),
        (Unit("kJ/m2", 1 / 3600, is_energy=True), "kj_per_m2"),
        (Unit("MJ/m2", 1 / 3.6, is_energy=True), "mj_per_m2"),
        (Unit("J/cm2", 1 / 360, is_energy=True), "j_per_cm2"),
    )
    for spelling in spellings.split()
}
_OTHER_UNITS = {"gw", "gwh", "va", "kva", "kvah", "var", "kvar", "mvar", "varh", "kvarh", "hp"}
_OTHER_UNITS |= {"lux", "therms"}
# A lone `w` may be west, and `pct` a percentile, so these count only at the end of a heading.
_AT_THE_END_ONLY = {"w", "pu", "pct", "percent", "factor", "fraction"}
# People write kW/h for kWh as well as for kW, so that is no unit.
_ANY_UNIT = re.compile(
    rf"(?<!_per)_({'|'.join(sorted(_UNITS, key=len, reverse=True))})(?=_|$)(?!(?<=w)_per_h$)"
)
_BRACKETS = re.compile(r"[(\[]([^)\]]{0,60})[)\]]")


def unit_named(text: str) -> Unit | None:
    return _UNITS.get(_key(text))


def unit_in(heading: str) -> Unit | None:
    """The unit in a heading such as `P (kW)`, `p_kw` or `kWh per half hour`."""
    for text in reversed(_BRACKETS.findall(heading)):
        if unit := unit_named(text):
            return unit
    key = f"_{_key(heading)}"
    for found in reversed(list(_ANY_UNIT.finditer(key))):
        if found.end() == len(key) or found[1] not in _AT_THE_END_ONLY:
            return _UNITS[found[1]]
    return None


def names_another_unit(heading: str) -> bool:
    """For a heading in which `unit_in` finds nothing: whether it has a unit all the same."""
    bracketed = re.search(_BRACKETS.pattern + "$", heading)
    return bool(bracketed and _key(bracketed[1])) or _key(heading).split("_")[-1] in _OTHER_UNITS


def without_unit(heading: str) -> str:
    """The key of a heading's name alone: `ghi` for `GHI (W/m^2)`."""
    return _ANY_UNIT.sub("", f"_{_key(heading)}").strip("_")


def _key(text: str) -> str:
    return column_key(re.sub(r"(?i)(?<=[a-z]{2})(?=kwh\b)", " ", text.replace("^", "")))
