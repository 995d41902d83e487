"""Exports of monitoring programs that are more than a table with a row of units."""

import re
from itertools import islice
from pathlib import Path

from protocols.errors import InputError
from protocols.files.table import Table, append_row, split_records
from simulator.series.export import Export, table_of
from simulator.series.spec import SeriesSpec
from simulator.series.timestamps import order_named_in

_HEADER_ROWS = 10


def read_sunny_explorer(path: Path, text: str, spec: SeriesSpec) -> Export | None:
    """SMA's Sunny Explorer, and SBFspot. Several rows name each inverter and its channels."""
    stated = re.search(r"Version CSV1\|.*Decimalpoint (\w+)", text[:500])
    if stated is None:
        return None
    delimiter, records = split_records(path, text)
    header = []
    for record in islice(records, _HEADER_ROWS):
        line, cells = record
        header.append(cells)
        if len(header) > 4 and re.search("(?i)yy", cells[0]) and len(cells) == len(header[-3]):
            break
    else:
        raise InputError(f"{path}: an SMA file without its row of units; export it again")
    serials, names, _, units = header[-4:]
    if len(set(serials[1:])) > 1:
        names = [f"{name} {serial}" for name, serial in zip(names, serials, strict=False)]
    headings = ["time", *(f"{n} ({u})" for n, u in zip(names[1:], units[1:], strict=False))]
    decimal = spec.decimal or ("," if stated[1] == "comma" else ".")
    table = Table(path, headings, [], line, [], delimiter, decimal)
    for record in records:
        append_row(table, *record)
    powers = [heading for heading in headings if heading.endswith(("(kW)", "(W)"))]
    export = Export(table, "SMA Sunny Explorer", date_order=order_named_in(units[0]))
    export.preferred = {"sun": powers} if len(powers) == 1 else {}
    return export


def read_energy_dashboard(path: Path, text: str, _spec: SeriesSpec) -> Export | None:
    """Home Assistant's energy dashboard has a row for each sensor and a column for each hour."""
    if not re.match(r"entity_id[,;]type[,;]unit[,;]\d{4}-", text):
        return None
    _, records = split_records(path, text)
    _, header = next(records)
    rows = (
        (line, [cells[0] or cells[1], cells[2], time, value])
        for line, cells in records
        if len(cells) > 3
        for time, value in zip(header[3:], cells[3:], strict=False)
    )
    table = table_of(path, ["entity_id", "unit", "start", "energy"], rows)
    return Export(table, "Home Assistant's energy dashboard", stamps="start")
