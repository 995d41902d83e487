"""A scenario's profiles on one clock, and the length of run that they allow."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

from protocols.files.document import Document
from protocols.files.typed import Place
from simulator.grid.model import some_names
from simulator.scenario.file import DEFAULT_DURATION_S, MAX_STEPS, Inverter, ScenarioFile
from simulator.series import Series, align, load_series
from simulator.series.read import forget_tables
from simulator.series.series import DAY_S, common_zone, epoch_s, in_zone, later
from simulator.series.timestamps import parse_timestamp, possible_orders


@dataclass(frozen=True)
class ScenarioProfiles:
    load: Series | None
    sun: Series | None
    available: dict[str, Series]  # by inverter
    readings: tuple[str, ...] = ()  # for the user: how each file was read
    more: Mapping[Place, Series] = field(default_factory=dict)  # those that the caller had read

    @property
    def in_use(self) -> list[Series]:
        return [*filter(None, [self.load]), *self.available.values(), *self.more.values()]


def read_profiles(
    document: Document,
    file: ScenarioFile,
    inverters: tuple[Inverter, ...],
    more: Mapping[Place, Series] | None = None,
) -> ScenarioProfiles:
    """The load's profile and each inverter's, on one clock."""
    places: list[Place] = [
        (key,) for key in ("load_profile", "sun_profile") if getattr(file, key) is not None
    ]
    places += [
        ("inverters", index, "available_profile")
        for index, inverter in enumerate(file.inverters)
        if inverter.available_profile is not None
    ]
    read = [
        load_series(
            document,
            at,
            quantity="load" if at == ("load_profile",) else "sun",
            seed=file.seed,
            start_s=file.start_s,
        )
        for at in places
    ]
    forget_tables()
    more = more or {}
    aligned = on_one_clock(document, file, [*read, *more.values()])
    series = dict(zip([*places, *more], aligned, strict=True))
    available = {}
    for index, inverter in enumerate(inverters):
        sun = series.get(("sun_profile",)) if inverter.energy == "solar" else None
        if chosen := series.get(("inverters", index, "available_profile"), sun):
            available[inverter.name] = chosen
    load, sun = series.get(("load_profile",)), series.get(("sun_profile",))
    return ScenarioProfiles(
        load, sun, available, _readings(series), {at: series[at] for at in more}
    )


def on_one_clock(document: Document, file: ScenarioFile, series: list[Series]) -> list[Series]:
    start = moment_of(document, file, "start")
    if start and not (series or file.load_shapes):
        raise document.error(("start",), "there is no time series to start in; add sun_profile")
    aligned = align(series, start)
    if start and not file.load_shapes and not any(item.first_time for item in aligned):
        note = "start: no time series has dates, so only its time of day counts"
        aligned[0] = replace(aligned[0], notes=(*aligned[0].notes, note))
    return aligned


def moment_of(
    document: Document, file: ScenarioFile, key: Literal["start", "end"]
) -> datetime | None:
    text: str | None = getattr(file, key)
    if text is None:
        return None
    moments = set()
    for order in possible_orders(text):
        with suppress(ValueError, OverflowError):
            moments.add(parse_timestamp(text, order))
    if len(moments) != 1 or not 1900 <= min(moments).year <= 2300:
        message = f"expected a date like 2016-05-28 or 2016-05-28 10:00, got {text[:40]!r}"
        raise document.error((key,), message)
    return moments.pop()


def run_duration_s(document: Document, file: ScenarioFile, profiles: list[Series]) -> float:
    key = "duration_s" if file.end is None else "end"
    asked_s = _until_end_s(document, file, profiles) or file.duration_s
    shortest = min(profiles, key=lambda item: item.duration_s, default=None)
    if shortest is None or shortest.duration_s == math.inf:
        duration_s = asked_s or (DAY_S if shortest else DEFAULT_DURATION_S)
    else:
        # The run has a step at its very end, and that step must lie within the last interval.
        covered_s = shortest.duration_s - min(shortest.last_interval_s, file.period_s)
        duration_s = asked_s or max(covered_s, min(shortest.duration_s, file.period_s))
        # An hourly file of one day ends at 23:00; its last value may stand a little longer.
        if duration_s > 1.1 * shortest.duration_s + 2 * file.period_s:
            message = f"{shortest.name} covers only {shortest.duration_s:g} s; shorten the run"
            raise document.error((key,), message)
    if duration_s / file.period_s > MAX_STEPS:
        message = f"the run is past the limit of {MAX_STEPS:,} steps; shorten it or raise period_s"
        raise document.error((key,), message)
    return duration_s


def _until_end_s(document: Document, file: ScenarioFile, profiles: list[Series]) -> float | None:
    start, end = moment_of(document, file, "start"), moment_of(document, file, "end")
    if end is None:
        return None
    if start is None:
        raise document.error(("end",), "needs start; add it")
    zone = common_zone(profiles)
    length_s = epoch_s(in_zone(end, zone)) - epoch_s(in_zone(start, zone)) - file.start_s
    if length_s <= 0:
        raise document.error(("end",), "is not after the start; for one day, give the next date")
    return min(length_s, file.duration_s or math.inf)  # so that --duration can shorten the run


def _readings(series: dict[Place, Series]) -> tuple[str, ...]:
    keys: dict[str, list[str]] = {}
    for place, item in series.items():
        if item.reading:
            keys.setdefault(item.reading, []).append(".".join(map(str, place)))
    readings = [f"{some_names(names, 3)}: {reading}" for reading, names in keys.items()]
    zone = common_zone(list(series.values()))
    for item in sorted(series.values(), key=lambda item: item.is_typical):
        if item.first_time:
            begin = later(in_zone(item.first_time, zone), item.start_s)
            day = "%d %B" if item.is_typical else "%Y-%m-%d"
            return (*readings, f"the run starts at {begin:{day} %H:%M %Z}".strip())
    return tuple(readings)
