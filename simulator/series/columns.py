"""Which column holds a time series, in which unit, and its numbers."""

import re
from collections.abc import Iterable

from protocols.errors import suggest
from protocols.files.numbers import AmbiguousNumberError, parse_number
from protocols.files.table import MISSING, Table, column_key
from simulator.series.export import Export
from simulator.series.spec import Quantity, SeriesSpec
from simulator.series.time_axis import TimeAxis
from simulator.series.time_columns import CLOCK, DATE
from simulator.series.units import (
    FACTOR,
    IRRADIANCE,
    KILOWATT_HOUR,
    UNIT_NAMES,
    WATT,
    Unit,
    names_another_unit,
    unit_in,
    unit_named,
    without_unit,
)


def _words(text: str) -> re.Pattern[str]:
    return re.compile(rf"(^|_)({'|'.join(text.split())})($|_)")


# The words that name a quantity, with the surest first.
_NAMES = {
    "sun": (
        _words("sun solar pv irradiance ghi photovoltaik photovoltaic fotovoltaico"),
        _words(
            "global poa g_i g_h production produktion erzeugung generation generated yield "
            "produced shortwave produzione producci[oó]n productie opwek globalstrahlung"
        ),
    ),
    "load": (
        _words("load demand consumption"),
        _words("usage verbrauch gesamtverbrauch consumed last_kw consumo consommation verbruik"),
        _words("import imported delivered bezug netzbezug"),
    ),
}
# Columns beside it that share those words.
_OTHER_THINGS = _words(
    "hours duration flag source uncert "
    "quality type status cost price temp temperature voltage current illum clearsky clear "
    "direct diffuse beam dni dhi self direktverbrauch eigenverbrauch id number serial mprn mpan"
)
_ANGLE = _words("h_sun height elevation altitude zenith azimuth angle")
_IRRADIANCE = _words("ghi dni dhi poa irradiance g_i g_h")
_PLAIN_FACTOR = _words(r"sun solar pv\d* load demand wind ^value$ profile pload qload")
_UNIT_KEYS = {"unit", "units", "uom", "unit_of_measurement", "unit_of_measure"}
_UNIT_KEYS |= {"einheit", "maßeinheit", "eenheid", "unité", "unite", "unidad", "unità", "enhet"}
_GAP_WORDS = MISSING | {
    "unavailable",
    "unknown",
    "missing",
    "--",
    "---",
    "?",
    "n.a.",
    "n.v.",
    "nil",
}
_GAP_WORDS |= {"#nv", "#value!", "#div/0!", "\u2013", "\u2014", "no data"}
_GAP_NUMBERS = {-99.0, -99.9, -999.0, -999.9, -7999.0, -9900.0, -9999.0, -9999.9, -99999.0}
_GAP_NUMBERS |= {-32768.0, 9999.0, 99999.0, 999999.0, 65535.0, 2147483647.0, 4294967295.0}
STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}


def find_column(export: Export, axis: TimeAxis, spec: SeriesSpec, quantity: Quantity) -> int:
    table = export.table
    if spec.column is not None and spec.column != export.entity:
        return _named_column(table, spec.column)
    for heading in [*export.preferred.get(quantity, ()), *(["state"] * export.is_state_log)]:
        if heading in table.headings:
            return table.headings.index(heading)
    others = [i for i in range(len(table.keys)) if i not in (*axis.columns, export.length_column)]
    if not others:
        raise table.error(None, None, "expected a column of time and a column of values")
    named = [i for i in others if table.keys[i] and _is_numeric(table, i)]  # not a row's number
    numeric = named or [i for i in others if _is_numeric(table, i)] or others
    fitting = _fitting(table, [i for i in numeric if not _ANGLE.search(table.keys[i])], quantity)
    if len(fitting) != 1:
        choices = suggest("", (table.headings[i] or str(i + 1) for i in fitting or numeric))
        raise table.error(None, None, f"which column is the {quantity}? Set column; {choices}")
    return fitting[0]


def _fitting(table: Table, columns: list[int], quantity: Quantity) -> list[int]:
    """The columns that may hold the quantity, judged by their headings."""
    if len(columns) == 1:
        return columns

    def named(patterns: Iterable[re.Pattern[str]], among: list[int]) -> list[int]:
        found = ([i for i in among if words.search(table.keys[i])] for words in patterns)
        return next(filter(None, found), [])

    likely = [i for i in columns if not _OTHER_THINGS.search(table.keys[i])]
    units = {i: unit for i in columns if (unit := unit_in(table.headings[i]))}
    fitting = named(_NAMES[quantity], likely or columns)
    if not fitting:
        fitting = [i for i in likely if i in units] or likely
        if len(fitting) == 1 and named(_NAMES["load" if quantity == "sun" else "sun"], fitting):
            return []
    powers = [i for i in fitting if i in units and not units[i].is_energy]
    is_power_and_its_sums = len(powers) == 1 and all(i in units for i in fitting)
    return powers if is_power_and_its_sums else fitting


def _named_column(table: Table, name: str) -> int:
    """By its heading, with or without the unit, or by its number from 1."""
    key = column_key(name)
    if key in table.keys and key:
        return table.keys.index(key)
    stems = [re.sub(r" #\d+$", "", heading) for heading in table.headings]
    found = [
        column
        for column, stem in enumerate(stems)
        if key in (column_key(stem), without_unit(stem), column_key(stem.partition(" / ")[0]))
    ]
    if len(found) > 1:
        choices = suggest("", (table.headings[column] for column in found))
        raise table.error(None, None, f"several columns are named '{name}'; {choices}")
    if not found and name.isdecimal() and 1 <= int(name) <= len(table.keys):
        return int(name) - 1
    return found[0] if found else table.column(name)


def _is_numeric(table: Table, column: int) -> bool:
    cells = (row[column] for row in table.rows)
    first = next((cell for cell in cells if cell.lower() not in _GAP_WORDS), "")
    is_time = CLOCK.search(first) or (DATE.match(first) and not first.isdecimal())
    return first.lower() in STATES or bool(re.match(r"[-+\u2212]?[.,]?\d", first) and not is_time)


def read_values(export: Export, column: int, notes: list[str]) -> list[float | None]:
    """None stands for a gap, however the file marks it."""
    table = export.table
    known: dict[str, float | None] = {}
    for row, cells in enumerate(table.rows):
        if (text := cells[column]) not in known:
            known[text] = _value(table, row, column)
    if mark := table.assumed_marks.get(column):
        example = next(text for text in known if re.search(r"[.,]\d{3}$", text))
        cure = f'decimal: "{"," if mark == "." else "."}" reads it the other way'
        notes.append(f"{example} is read as {known[example]:g}; {cure}")
    markers = _gap_markers(value for value in known.values() if value is not None)
    known |= {text: None for text, value in known.items() if value in markers}
    return [known[cells[column]] for cells in table.rows]


def _value(table: Table, row: int, column: int) -> float | None:
    text = table.rows[row][column].lower().removeprefix('="').removesuffix('"')
    if text in _GAP_WORDS or text in STATES:
        return STATES.get(text)
    try:
        return parse_number(text, lambda: table.decimal_mark(column))
    except AmbiguousNumberError:
        whole = re.sub("[.,]", "", text)
        message = f"'{text}' may be a decimal or the whole number {whole}"
        raise table.error(row, column, f'{message}; set decimal to "." or ","') from None
    except ValueError as error:
        raise table.error(row, column, str(error)) from None


def _gap_markers(values: Iterable[float]) -> set[float]:
    """A number such as -999 marks a gap if it lies far from all the others."""
    found = set(values)
    real = found - _GAP_NUMBERS
    low, high = min(real, default=0.0), max(real, default=0.0)
    return {
        value for value in found & _GAP_NUMBERS if value < min(5 * low, 0) or value > 5 * high > 0
    }


def stated_unit(export: Export, column: int, is_needed: bool) -> Unit | None:
    """The unit that the file gives: by its format, a heading, a column of units or a legend."""
    table = export.table
    if column in export.units:
        return unit_named(export.units[column])
    if unit := unit_in(table.headings[column]):
        return unit
    for index, key in enumerate(table.keys):
        if key in _UNIT_KEYS:
            names = sorted({row[index] for row in table.rows} - {""})
            units = set(map(unit_named, names))
            if len(units) > 1 or (is_needed and None in units):
                message = f"the values are in {' and '.join(names[:5])}; give all in one of "
                raise table.error(None, index, message + UNIT_NAMES)
            return next(iter(units), None)
    return _unit_in_legend(export, column) or _unit_of_rows(export)


def _unit_in_legend(export: Export, column: int) -> Unit | None:
    """In the preamble: `electricity in kW`, `SW_DWN  Irradiance (Wh/m^2)` or `Unit,kWh`."""
    name = re.escape(export.table.headings[column]) or "$^"
    for pattern in (
        rf"\b{name} in ([^\s,]+)",
        rf"\b{name}\b[^\n]*\(([^()]+)\) *$",
        r'^[#" ]*(?i:units?|uom|einheit)[:,;\t" ]+([^\s,;"]+)[,;\t" ]*$',
    ):
        found = re.search(pattern, export.preamble, re.MULTILINE)
        if found and (unit := unit_named(found[1])):
            return unit
    return None


def _unit_of_rows(export: Export) -> Unit | None:
    """In a sensor's name, or in a label that every row has, such as `Import (kW)` or `kWh`."""
    rows = export.table.rows
    labels = [
        cell
        for column, cell in enumerate(rows[0])
        if cell.endswith((")", "]", "Wh", "kW")) and all(row[column] == cell for row in rows)
    ]
    return next(filter(None, map(unit_in, [export.entity, *labels])), None)


def assumed_unit(
    export: Export, column: int, spec: SeriesSpec, peak: float, notes: list[str]
) -> Unit:
    """For a column whose unit neither the file nor the user gives."""
    table, key = export.table, export.table.keys[column]
    if (
        _IRRADIANCE.search(key)
        and peak > 1.5
        and not re.search(r"\w\w[)\]]$", table.headings[column])
    ):
        return IRRADIANCE
    if names_another_unit(table.headings[column]):
        raise table.error(
            None, column, f"unknown unit; give the values in {UNIT_NAMES}, and set unit"
        )
    # Where the peak counts as 1, W and kW come to the same. Power and energy do not.
    if export.is_state_log and spec.base_kw is None:
        for words, unit in (("power|leistung", WATT), ("energ|yield|ertrag", KILOWATT_HOUR)):
            if re.search(words, export.entity):
                notes.append(f"the file has no unit, so {unit.name} is assumed; unit sets another")
                return unit
    if export.stamps is not None or spec.counter or (export.is_state_log and peak > 1.5):
        raise table.error(None, column, f"the file does not give the unit; set unit ({UNIT_NAMES})")
    is_switch = table.rows[0][column].lower() in STATES
    if not (_PLAIN_FACTOR.search(key) or is_switch):
        notes.append("values without a unit are read as a factor; if they are none, set unit")
    return FACTOR
