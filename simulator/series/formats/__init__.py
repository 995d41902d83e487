"""The formats in which time series are downloaded. Each is known by its content."""

from pathlib import Path

from protocols.errors import InputError
from protocols.files.text import as_text
from simulator.series.export import Export
from simulator.series.formats import green_button, nem12, portals, stations, weather
from simulator.series.formats.archives import is_workbook, read_workbook, unpacked
from simulator.series.layout import read_csv
from simulator.series.spec import SeriesSpec

# Each of these returns None for a file of another format.
_OWN_LAYOUTS = (
    green_button.read,
    nem12.read,
    weather.read_pvgis_json,
    weather.read_epw,
    stations.read,
    portals.read_sunny_explorer,
    portals.read_energy_dashboard,
)


def read_export(path: Path, raw: bytes, spec: SeriesSpec) -> Export:
    if not is_workbook(path, raw):
        raw = unpacked(path, raw, spec.sheet)
    if is_workbook(path, raw):
        return weather.explained(read_workbook(path, raw, spec), spec)
    text = as_text(path, stations.without_padding(raw))
    for read in _OWN_LAYOUTS:
        if export := read(path, text, spec):
            return export
    if text.lstrip()[:2] in ('{"', "{\n", "{ ", "[{", "[\n", "[["):
        raise InputError(f"{path}: this is JSON, which is read only from PVGIS; download CSV")
    return weather.explained(read_csv(path, text, spec.decimal), spec)
