"""Which key of the inline format a CSV heading stands for, and in which unit."""

import difflib
from dataclasses import dataclass

from protocols.files.table import Table

_SYNONYMS = {
    "from": "from_bus from_node frombus fbus f_bus bus1 bus_1 bus_from hv_bus",
    "to": "to_bus to_node tobus tbus t_bus bus2 bus_2 bus_to lv_bus",
    "bus": "bus_id bus_name bus_no bus_number bus_i node node_id",
    "name": "id line line_id load_id",
    "in_service": "status closed",
    "closed": "status in_service",
    "voltage_pu": "v_pu vm_pu u_pu",
    "angle_deg": "va_deg va_degree",
    "source": "slack is_slack is_source type bus_type",
    "phase": "phases",
    "setpoint_pu": "vm_set_pu v_set_pu u_set_pu",
    "deadband_pu": "dead_band_pu bandwidth_pu",
    "type": "technology energy fuel",
    "max_current_a": "ampacity amps normamps rating_a rating_amps",
}
# A quantity is spelt as one of its stems, then a unit.
_STEMS = {
    "nominal_voltage": "vn un v u voltage base v_nom vnom v_base nominal base_voltage",
    "r": "resistance r1",
    "x": "reactance x1",
    "c": "capacitance c1",
    "p": "pd power active_power load p_load",
    "q": "qd reactive_power q_load",
    "rating": "sn s",
    "length": "len",
    "from": "vn_hv hv",
    "to": "vn_lv lv",
    "uk": "vk",
    "ur": "vkr",
    "tap": "",
    "shift": "",
    "r0": "",
    "x0": "",
    "tap_step": "step",
    "max_current": "max_i i_max imax i_n in i_nom inom ampacity rated_current current_rating",
}
_UNITS = {
    "a": {"ka": 1e3, "amp": 1.0, "amps": 1.0},
    "kv": {"v": 1e-3},
    "kw": {"w": 1e-3, "mw": 1e3},
    "kvar": {"var": 1e-3, "mvar": 1e3},
    "kva": {"va": 1e-3, "mva": 1e3},
    "km": {"m": 1e-3, "ft": 0.0003048, "mi": 1.609344},
    "ohm": {"ohms": 1.0, "milliohm": 1e-3},
    "ohm_per_km": {"ohms_per_km": 1.0, "ohm_km": 1.0, "ohm_per_m": 1e3},
    "nf": {"uf": 1e3},
    "nf_per_km": {"uf_per_km": 1e3},
    "pct": {"percent": 1.0},
    "deg": {"degree": 1.0, "degrees": 1.0},
}
# Left unread, a column that starts with one of these would change the answer.
_ELECTRICAL = {"p", "q", "pd", "qd", "r", "x", "b", "g", "c", "z", "pf", "cos", "cosphi", "power"}
_ELECTRICAL |= {
    "tap",
    "pfe",
    "i0",
    "setpoint",
    "deadband",
    "const",
    "kw",
    "kvar",
    "mw",
    "mvar",
    "scale",
    "reactive",
}


@dataclass(frozen=True)
class Column:
    index: int
    factor: float = 1.0  # to the unit of its key


def spellings(keys: list[str]) -> dict[str, tuple[str, float]]:
    """Each heading that is understood, with its key and the factor to that key's unit."""
    known = {word: (key, 1.0) for key in keys for word in _SYNONYMS.get(key, "").split()}
    for key, stem, unit in _quantities(keys):
        for other_unit, factor in {unit: 1.0, **_UNITS[unit]}.items():
            for word in (stem, *_STEMS[stem].split()):
                known[f"{word}_{other_unit}"] = known[word + other_unit] = (key, factor)
            if unit in ("kw", "kvar", "kva") or stem == "nominal_voltage":
                known[other_unit] = (key, factor)
    return known | {key: (key, 1.0) for key in keys}


def match_columns(table: Table, keys: list[str]) -> tuple[dict[str, Column], list[str]]:
    """The column for each key that has one, and the headings that describe nothing electrical."""
    known = spellings(keys)
    columns: dict[str, Column] = {}
    unread = []
    # A heading that is the key itself goes before its synonyms.
    for index, heading in sorted(enumerate(table.keys), key=lambda pair: pair[1] not in keys):
        key, factor = known.get(heading, (None, 1.0))
        if key is None:
            if any(row[index] for row in table.rows):
                _refuse_if_electrical(table, index, keys)
                unread.append(table.headings[index] or f"number {index + 1}")
        elif key not in columns:
            columns[key] = Column(index, factor)
        elif key == "name":
            unread.append(table.headings[index])
        else:
            other = table.headings[columns[key].index]
            raise table.error(None, index, f"gives the same as '{other}'; remove one")
    return columns, unread


def _quantities(keys: list[str]) -> list[tuple[str, str, str]]:
    """Each key that has a unit, with its stem and that unit."""
    spelt = {f"{stem}_{unit}": (stem, unit) for stem in _STEMS for unit in _UNITS}
    return [(key, *spelt[key]) for key in keys if key in spelt]


def _refuse_if_electrical(table: Table, index: int, keys: list[str]) -> None:
    heading = table.keys[index]
    fitting = [
        key
        for key, stem, _ in _quantities(keys)
        if any(f"{heading}_".startswith(f"{word}_") for word in (stem, *_STEMS[stem].split()))
        and key != "max_current_a"  # an unread rating changes no voltage, and the note names it
    ]
    if fitting:
        message = f"has no known unit; give it as {' or '.join(fitting)}"
        raise table.error(None, index, message)
    if nearest := difflib.get_close_matches(heading, keys, n=1, cutoff=0.85):
        raise table.error(None, index, f"is not known; did you mean '{nearest[0]}'?")
    word = heading.split("_")[0]
    is_coordinate = word == "x" and "nominal_voltage_kv" in keys
    if word in _ELECTRICAL and not is_coordinate:
        message = f"is not supported in this table; remove it. Its columns are {', '.join(keys)}"
        raise table.error(None, index, message)
