"""One cell's date and time, in the spellings that exports use. Nothing ambiguous is guessed."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal

from dateutil import parser

from simulator.series.date_words import in_english, without_weekday

DateOrder = Literal["dmy", "mdy", "ymd"]

_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
# CST, IST and BST each name several zones, and are left out.
_ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.?m\b))\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,4})?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_h>\d{1,2}):?(?P<zone_min>\d\d)?)?$"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[:T _-]?(\d\d)(?::?(\d\d)(\d\d)?)?)?")
_DOTTED_CLOCK = re.compile(r"(?<=\d{4}) (?:klo )?(\d\d?)\.(\d\d)(?:\.(\d\d))?(?=( ?[ap]m)?$)")
_UTC_OFFSET = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([-+\u2212]) ?(\d\d?)(?::?(\d\d)|(\.\d+))?)?"
)


def fixed_zone(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours)) if hours else UTC


def zone_named_in(heading: str) -> tzinfo | None:
    """The zone in `time (UTC)`, `Date GMT+1` or `MST`. People write CET for summer time too."""
    text = heading.lower()
    if found := _UTC_OFFSET.search(text):
        hours = int(found[2] or 0) + int(found[3] or 0) / 60 + float(found[4] or 0)
        return fixed_zone(hours if found[1] == "+" else -hours) if hours <= 14 else None
    standard_hours = {"est": -5, "cst": -6, "mst": -7, "pst": -8, "hst": -10}  # US stations
    return fixed_zone(standard_hours[text]) if text in standard_hours else None


def order_named_in(heading: str) -> DateOrder | None:
    """The order in a heading such as `Date (MM/DD/YYYY)`."""
    if re.search(r"\b(dd?|tt)[-/.]mm?[-/.][yj]{2}", heading, re.IGNORECASE):
        return "dmy"
    return "mdy" if re.search(r"\bmm?[-/.]dd?[-/.]yy", heading, re.IGNORECASE) else None


def compact_timestamp(text: str) -> datetime | None:
    """A date without separators, such as 20250621, 202506211345 or 20250621:1345."""
    if (match := _COMPACT.fullmatch(text)) is None:
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
    if hour > 24 or minute > 59 or second > 59:
        raise ValueError(text)
    return datetime(year, month, day) + timedelta(seconds=hour * 3600 + minute * 60 + second)


@lru_cache(maxsize=2048)
def clock_s(text: str) -> float | None:
    """Seconds since midnight, if `text` is a time of day and nothing else."""
    match = _CLOCK.match(text.lower())
    return _seconds(match) if match and not (match["zone"] or match["sign"]) else None


def possible_orders(text: str) -> tuple[DateOrder, ...]:
    """Dates with points are day first everywhere; with slashes or dashes they go either way."""
    match = _NUMERIC_DATE.match(text if text[:1].isdigit() else without_weekday(text))
    if match is None or len(match[1]) == 4:
        return ("ymd",)
    return ("dmy",) if match[2] == "." else ("dmy", "mdy")


def parse_timestamp(text: str, order: DateOrder) -> datetime:
    """Raises ValueError unless `text` is a whole date, with or without a time and a zone."""
    if compact := compact_timestamp(text):
        return compact
    date, _, time = text.partition(" ")
    if _NUMERIC_DATE.fullmatch(date) and (time_s := clock_s(time)) is not None:
        return _date(date, order) + timedelta(seconds=time_s)  # most files, and quick
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if len(text) > 80:
        raise ValueError(text)
    text = " ".join(text.lower().removesuffix(" uhr").removesuffix(" dst").split())
    text = _DOTTED_CLOCK.sub(lambda clock: " " + ":".join(filter(None, clock.groups()[:3])), text)
    clock = _CLOCK.search(text)
    if clock is None:
        return _date(text, order)
    day = _date(re.sub(r"(?<=\d)t$|[ ,_]+(at )?$", "", text[: clock.start()]), order)
    return (day + timedelta(seconds=_seconds(clock))).replace(tzinfo=_zone(clock))


def _seconds(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        raise ValueError(clock[0])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    return hour * 3600 + minute * 60 + second


def _zone(clock: re.Match[str]) -> tzinfo | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["zone_h"]), minutes=int(clock["zone_min"] or 0))
        return timezone(-offset if clock["sign"] == "-" else offset)
    if clock["zone"] is None:
        return None
    if clock["zone"] not in _ZONE_HOURS:
        raise ValueError(clock["zone"])
    return fixed_zone(_ZONE_HOURS[clock["zone"]])


@lru_cache(maxsize=8)
def _date(text: str, order: DateOrder) -> datetime:
    text = in_english(text)
    if match := _NUMERIC_DATE.fullmatch(text):
        fields = "ymd" if len(match[1]) == 4 else order
        part = dict(zip(fields, map(int, match.group(1, 3, 4)), strict=True))
        century = 0 if part["y"] >= 100 else 1900 if part["y"] >= 69 else 2000
        return datetime(century + part["y"], part["m"], part["d"])
    if not re.search("[a-z]{3}", text) or ":" in text:
        raise ValueError(text)
    # The parser fills in what is missing from a default; two defaults show whether it did.
    one, other = (
        parser.parse(text, default=default, dayfirst=order != "mdy", ignoretz=True)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
    )
    if one != other:
        raise ValueError(text)
    return one
