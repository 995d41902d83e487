"""A scenario's profiles on one clock, and the length of run that they allow."""

import math
from dataclasses import dataclass

from protocols.files.document import Document
from simulator.scenario.file import DEFAULT_DURATION_S, MAX_STEPS, Inverter, ScenarioFile
from simulator.series import Series, align, load_series
from simulator.series.series import DAY_S


@dataclass(frozen=True)
class ScenarioProfiles:
    load: Series | None
    sun: Series | None
    available: dict[str, Series]  # by inverter

    @property
    def in_use(self) -> list[Series]:
        return [*filter(None, [self.load]), *self.available.values()]


def read_profiles(
    document: Document, file: ScenarioFile, inverters: tuple[Inverter, ...]
) -> ScenarioProfiles:
    """The load's profile and each inverter's, on one clock."""
    places: list[tuple[str | int, ...]] = [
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
    series = dict(zip(places, align(read), strict=True))
    available = {}
    for index, inverter in enumerate(inverters):
        sun = series.get(("sun_profile",)) if inverter.energy == "solar" else None
        if chosen := series.get(("inverters", index, "available_profile"), sun):
            available[inverter.name] = chosen
    return ScenarioProfiles(series.get(("load_profile",)), series.get(("sun_profile",)), available)


def run_duration_s(document: Document, file: ScenarioFile, profiles: list[Series]) -> float:
    shortest = min(profiles, key=lambda item: item.duration_s, default=None)
    if shortest is None or shortest.duration_s == math.inf:
        duration_s = file.duration_s or (DAY_S if shortest else DEFAULT_DURATION_S)
    else:
        duration_s = file.duration_s or shortest.duration_s
        # An hourly file of one day ends at 23:00; its last value may stand a little longer.
        if duration_s > 1.1 * shortest.duration_s + 2 * file.period_s:
            message = f"{shortest.name} covers only {shortest.duration_s:g} s; shorten the run"
            raise document.error(("duration_s",), message)
    if duration_s / file.period_s > MAX_STEPS:
        message = f"the run is past the limit of {MAX_STEPS:,} steps; shorten it or raise period_s"
        raise document.error(("duration_s",), message)
    return duration_s
