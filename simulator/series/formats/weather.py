"""Weather and yield services: PVGIS, NSRDB, PVWatts, TMY3, EPW and CAMS."""

import calendar
import json
import re
from contextlib import suppress
from datetime import UTC, tzinfo
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from protocols.errors import InputError
from protocols.files.numbers import parse_number
from protocols.files.table import Table, split_records
from simulator.series.export import Export, table_of
from simulator.series.spec import SeriesSpec
from simulator.series.timestamps import fixed_zone, zone_named_in
from simulator.series.units import unit_in

_PVGIS_UNITS = dict.fromkeys(("G(i)", "G(h)", "Gb(i)", "Gd(i)", "Gr(i)", "Gb(n)", "Gd(h)"), "W/m2")
_PVGIS_PARTS = ("Gb(i)", "Gd(i)", "Gr(i)")  # beam, diffuse and reflected
_STATED_ZONE = re.compile(
    r"(?:(?:time ?zone|zeitzone)\W+|\b(?:time|times|timestamps|dates)\b[^\n]{0,80}? in (?=UTC))"
    r"([^,;\t\n\"]+)",
    re.IGNORECASE,
)
_DWD_GLOBAL = ["GS_10", "FG_LBERG", "FG_STRAHL"]
_EPW_COLUMNS = {"year": 0, "month": 1, "day": 2, "hour": 3, "GHI": 13, "DNI": 14, "DHI": 15}


def explained(export: Export, spec: SeriesSpec) -> Export:
    """Add what a service's format says about its table, if the table is of one."""
    for explain in (_pvgis, _nsrdb, _tmy3, _pvwatts, _cams, _dwd, _open_meteo):
        if explain(export):
            return export
    stated = _STATED_ZONE.search(export.preamble)
    if stated and spec.time_zone is None:
        export.zone = zone_named_in(stated[1].strip())
        with suppress(KeyError, ValueError, OSError):
            export.zone = export.zone or ZoneInfo(stated[1].strip())
    return export


def read_pvgis_json(path: Path, text: str, spec: SeriesSpec) -> Export | None:
    if not text.lstrip().startswith("{") or '"outputs"' not in text:
        return None
    try:
        outputs = json.loads(text)["outputs"]
        rows = outputs.get("hourly") or outputs["tmy_hourly"]
        headings = list(rows[0])
        records = [(n, [str(row[key]) for key in headings]) for n, row in enumerate(rows, start=1)]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        message = "this JSON is no whole PVGIS hourly series or typical year; download it again"
        raise InputError(f"{path}: {message}") from None
    return explained(Export(table_of(path, headings, records)), spec)


def read_epw(path: Path, text: str, _spec: SeriesSpec) -> Export | None:
    """EnergyPlus weather. Its radiation is of the hour that ends at each row's time."""
    if not text.startswith("LOCATION") or "\nDATA PERIODS" not in text[:100_000]:
        return None
    _, records = split_records(path, text, text[8])
    header = {cells[0]: cells for _, cells in islice(records, 1)}
    for _, cells in records:
        header[cells[0]] = cells
        if cells[0] == "DATA PERIODS":
            break
    is_hourly = header.get("DATA PERIODS", [])[2:3] == ["1"]
    rows = []
    for line, cells in records:
        if len(cells) <= max(_EPW_COLUMNS.values()) or not cells[3].isdecimal():
            raise InputError(f"{path}: row {line}: not a whole EPW row; download the file again")
        row = [cells[column] for column in _EPW_COLUMNS.values()]
        row[4:] = ["" if re.match(r"9999(\.|$)", cell) else cell for cell in row[4:]]
        if is_hourly or cells[4] in ("0", "60"):
            rows.append((line, [*row, "0"]))
        else:  # the minutes are within the hour that ends
            rows.append((line, [*row[:3], str(int(row[3]) - 1), *row[4:], cells[4]]))
    table = table_of(path, [*_EPW_COLUMNS, "minute"], rows)
    export = Export(table, "EPW", is_typical=True, stamps="end", preferred={"sun": ["GHI"]})
    export.units = dict.fromkeys((4, 5, 6), "W/m2")
    export.zone = _zone(table, "".join(header["LOCATION"][8:9]))
    if "Irradiance Time Offset" in text[:5000]:  # PVGIS names the site's zone, but writes UTC
        export.zone, export.local_zone = UTC, export.zone
    return export


def _zone(table: Table, hours: str) -> tzinfo:
    with suppress(ValueError):
        if abs(offset_h := parse_number(hours, lambda: ".")) <= 14:
            return fixed_zone(offset_h)
    raise InputError(f"{table.path}: expected the time zone in hours, got {hours[:20]!r}")


def _set_units(export: Export, units: dict[str, str]) -> None:
    headings = enumerate(export.table.headings)
    export.units |= {column: units[name] for column, name in headings if name in units}


def _preamble_rows(export: Export) -> list[list[str]]:
    _, records = split_records(export.table.path, export.preamble + "\n")
    return [cells for _, cells in records]


def _pvgis(export: Export) -> bool:
    table = export.table
    if not _PVGIS_UNITS.keys() & set(table.headings) or not table.rows:
        return False
    if "G(i)" not in table.headings and set(_PVGIS_PARTS) <= set(table.headings):
        columns = [table.headings.index(name) for name in _PVGIS_PARTS]
        for row, cells in enumerate(table.rows):
            parts = [table.number(row, column) for column in columns]
            cells.append("" if None in parts else f"{sum(filter(None, parts)):.4f}")
        table.headings.append("G(i)")
        vars(table).pop("keys", None)
    _set_units(export, _PVGIS_UNITS | {"P": "W"})
    export.preferred = {"sun": ["G(i)", "G(h)"]}
    if re.fullmatch(r"\d{8}:\d{4}", table.rows[0][0]):  # not a table that someone has reworked
        export.kind, export.zone = "PVGIS", UTC
        export.is_typical = table.headings[0] == "time(UTC)"
    return True


def _nsrdb(export: Export) -> bool:
    """Also SAM's weather files, which have the same two rows above their headings."""
    table, rows = export.table, _preamble_rows(export) if "Time Zone" in export.preamble else []
    if len(rows) < 2 or not {"year", "month", "day", "hour"} <= set(table.keys):
        return False
    site = dict(zip(rows[0], rows[1], strict=False))
    if "Time Zone" not in site:
        return False
    export.kind, export.zone = "NSRDB", _zone(table, site["Time Zone"])
    export.local_zone = _zone(table, site.get("Local Time Zone", site["Time Zone"]))
    export.preferred = {"sun": ["GHI"]}
    names = [f"{sky}{part}" for sky in ("", "Clearsky ") for part in ("GHI", "DNI", "DHI")]
    _set_units(export, dict.fromkeys(names, "W/m2"))
    if "minute" not in table.keys:
        export.stamps = "start"
    year, month, day = (table.column(name) for name in ("year", "month", "day"))
    days = {(cells[month], cells[day]) for cells in table.rows}
    first_year = table.rows[0][year]
    if first_year.isdecimal() and calendar.isleap(int(first_year)):  # the leap day is an option
        export.is_typical = {("2", "28"), ("3", "1")} <= days and ("2", "29") not in days
    return True


def _tmy3(export: Export) -> bool:
    """Also SolarAnywhere, which has the same first row."""
    table = export.table
    is_tmy3 = table.keys[:2] == ["date_mm_per_dd_per_yyyy", "time_hh_mm"]
    if not is_tmy3 and table.keys[:1] != ["observation_time_lst"]:
        return False
    export.kind, export.date_order = "TMY3" if is_tmy3 else "SolarAnywhere", "mdy"
    export.stamps = "end"
    export.is_typical = "Type: Timeseries" not in export.preamble
    export.preferred = {"sun": ["GHI (W/m^2)", "Global Horizontal Irradiance (GHI) W/m2"]}
    if (rows := _preamble_rows(export)) and len(rows[0]) >= 7:
        export.zone = _zone(table, rows[0][3])
    return True


def _pvwatts(export: Export) -> bool:
    if not {"month", "day", "hour", "ac_system_output_w"} <= set(export.table.keys):
        return False
    export.kind, export.stamps = "PVWatts", "start"
    export.preferred = {"sun": ["AC System Output (W)"]}
    return True


def _cams(export: Export) -> bool:
    table = export.table
    if table.keys[:1] != ["observation_period"]:
        return False
    export.kind, export.stamps = "CAMS", "start"
    export.preferred = {"sun": ["GHI", "Clear sky GHI"]}
    if re.search(r"(?i)time reference: true solar", export.preamble):
        export.notes.append("its times are true solar time, and are read as the local clock")
    else:
        export.zone = UTC
    radiation = (name for name in table.headings if re.search("TOA|[GBD]HI|BNI", name))
    _set_units(export, {name: "Wh/m2" for name in radiation if not unit_in(name)})
    return True


def _dwd(export: Export) -> bool:
    """The German weather service's sums over ten minutes, an hour or a day."""
    headings = export.table.headings
    if "MESS_DATUM" not in headings or set(_DWD_GLOBAL).isdisjoint(headings):
        return False
    export.kind, export.zone = "DWD", UTC
    export.stamps = "start" if "FG_STRAHL" in headings else "end"
    export.preferred = {"sun": _DWD_GLOBAL}
    _set_units(export, dict.fromkeys((*_DWD_GLOBAL, "DS_10", "FD_LBERG", "FD_STRAHL"), "J/cm2"))
    return True


def _open_meteo(export: Export) -> bool:
    rows = _preamble_rows(export) if "utc_offset_seconds" in export.preamble else []
    site = dict(zip(*rows[:2], strict=False)) if len(rows) > 1 else {}
    if not re.fullmatch(r"-?\d{1,5}", offset_s := site.get("utc_offset_seconds", "")):
        return False
    export.kind, export.zone = "Open-Meteo", _zone(export.table, f"{int(offset_s) / 3600:.2f}")
    table = export.table
    # Daily values follow as a second table.
    end = next((row for row, cells in enumerate(table.rows) if cells[0] == "time"), len(table.rows))
    del table.rows[end:], table.lines[end:]
    names = ("global_tilted_irradiance", "shortwave_radiation")
    export.preferred = {
        "sun": [f"{name}{kind} (W/m²)" for name in names for kind in ("", "_instant")]
    }
    export.instants = {column for column, key in enumerate(table.keys) if "instant" in key}
    export.stamps = "end" if ":" in table.rows[0][0] or table.rows[0][0].isdecimal() else "start"
    return True
