"""Green Button, the XML in which North American utilities hand out meter data."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from protocols.errors import InputError, suggest
from protocols.files.table import MAX_ROWS, too_many_rows
from simulator.series.export import Export, table_of
from simulator.series.spec import SeriesSpec
from simulator.series.timestamps import fixed_zone

_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"1": "delivered", "19": "received", "4": "net"}
_RUNNING_TOTALS = ("1", "3", "9")  # values of accumulationBehaviour
_MAX_DEPTH = 100


@dataclass
class _Entry:
    links: dict[str, list[str]] = field(default_factory=dict)  # by relation
    reading_type: dict[str, str] | None = None
    readings: list[tuple[int, dict[str, str]]] = field(default_factory=list)  # with the line

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]


class _Feed:
    """Collects the entries while the file streams by, so that no tree of it is kept."""

    def __init__(self, path: Path, text: str) -> None:
        self.entries = [_Entry()]
        self.offset_s: str | None = None
        self._path, self._count, self._depth = path, 0, 0
        self._fields: dict[str, str] | None = None
        self._text: list[str] = []
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        parser.StartDoctypeDeclHandler = self._refuse_entities
        try:
            parser.Parse(text.lstrip().encode(), True)
        except expat.ExpatError as error:
            raise InputError(f"{path}: not valid XML ({error}); download it again") from None

    def _refuse_entities(self, *_declaration: object) -> None:
        raise InputError(f"{self._path}: XML with a DOCTYPE is not read; remove that declaration")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, entry = tag.rpartition(":")[2], self.entries[-1]
        self._text.clear()
        self._depth += 1
        self._count += name in ("entry", "IntervalReading")
        if self._count > MAX_ROWS or self._depth > _MAX_DEPTH:
            raise too_many_rows(self._path)
        if name == "entry":
            self.entries.append(_Entry())
        elif name == "link":
            relation, target = attributes.get("rel", ""), attributes.get("href", "")
            entry.links.setdefault(relation, []).append(target.rstrip("/"))
        elif name == "ReadingType":
            self._fields = entry.reading_type = {}
        elif name == "IntervalReading":
            self._fields = {}
            entry.readings.append((self._parser.CurrentLineNumber, self._fields))

    def _end(self, tag: str) -> None:
        name = tag.rpartition(":")[2]
        self._depth -= 1
        if name in ("ReadingType", "IntervalReading"):
            self._fields = None
        elif name == "tzOffset":
            self.offset_s = "".join(self._text).strip()
        elif self._fields is not None and self._text:
            self._fields[name] = "".join(self._text).strip()
        self._text.clear()


def read(path: Path, text: str, spec: SeriesSpec) -> Export | None:
    if not text[:200].lstrip().startswith("<"):
        return None
    if "IntervalReading" not in text:
        what = "a web page" if "<html" in text[:2000].lower() else "XML without Green Button data"
        raise InputError(f"{path}: this is {what}; download the data as CSV")
    feed = _Feed(path, text)
    channels = _channels(path, feed.entries)
    wanted = spec.column or (next(iter(channels)) if len(channels) == 1 else "")
    if wanted not in channels:
        raise InputError(f"{path}: which readings? Set column; {suggest(wanted, channels)}")
    kind, entries = channels[wanted]
    exponent = kind.get("powerOfTenMultiplier") or "0"
    records = (
        (line, [row.get("start", ""), row.get("duration", ""), _scaled(row.get("value"), exponent)])
        for entry in entries
        for line, row in entry.readings
    )
    table = table_of(path, ["time_s", "length", wanted], records)
    export = Export(table, "Green Button", units={2: _UNITS[kind["uom"]]})
    if kind.get("accumulationBehaviour") not in _RUNNING_TOTALS:
        export.stamps, export.length_column = "start", 1
    export.preferred = {"sun" if wanted.startswith("received") else "load": [wanted]}
    if feed.offset_s and feed.offset_s.removeprefix("-").isdecimal():
        export.local_zone = fixed_zone((int(feed.offset_s) / 3600 + 12) % 24 - 12)
    return export


def _scaled(value: str | None, exponent: str) -> str:
    return f"{value}e{exponent}" if value else ""


def _channels(path: Path, entries: list[_Entry]) -> dict[str, tuple[dict[str, str], list[_Entry]]]:
    """The blocks of electric readings, by meter and direction, each with its reading type."""
    kinds = [entry for entry in entries if entry.reading_type is not None]
    kind_at = {entry.link("self"): entry for entry in kinds if entry.link("self")}
    # A meter reading links to its type and to the collection of its blocks.
    kind_of_blocks = {
        link: kind
        for entry in entries
        for related in [entry.links.get("related", [])]
        if (kind := next((kind_at[each] for each in related if each in kind_at), None))
        for link in related
    }
    groups: dict[tuple[str, int], tuple[dict[str, str], list[_Entry]]] = {}
    latest = kinds[0] if kinds else None
    for entry in entries:
        latest = entry if entry.reading_type is not None else latest
        collection = entry.link("up") or entry.link("self").rpartition("/")[0]
        kind = kind_of_blocks.get(collection, latest)
        if entry.readings and kind and kind.reading_type:
            key = collection if collection in kind_of_blocks else "", id(kind)
            groups.setdefault(key, (kind.reading_type, []))[1].append(entry)
    channels: dict[str, tuple[dict[str, str], list[_Entry]]] = {}
    for fields, blocks in groups.values():
        if fields.get("uom") in _UNITS:
            name = _DIRECTIONS.get(fields.get("flowDirection", "1"), "energy")
            channels[f"{name} {len(channels) + 1}" if name in channels else name] = fields, blocks
    if not channels:
        raise InputError(f"{path}: no readings in Wh or W; download the data for electricity")
    return channels
