"""A table over time that a law's settings name, put on the clock of the scenario's profiles."""

from controller.laws.feeder import Timetable, TimetableFile
from protocols.errors import FieldError
from simulator.scenario.load import Scenario
from simulator.scenario.profiles import moment_of
from simulator.series import SeriesSpec
from simulator.series.read import read_timed_table
from simulator.series.series import epoch_s, in_zone, later, time_of_day_s
from simulator.series.time_axis import TimeAxis


def read_timetable(scenario: Scenario, named: TimetableFile) -> Timetable:
    path = scenario.document.resolve(named.file)
    if not path.is_file():
        raise FieldError(f"there is no file {path}; paths are relative to this file")
    spec = SeriesSpec(
        named.file,
        time_column=named.time_column,
        time_zone=named.time_zone,
        date_order=named.date_order,
        decimal=named.decimal,
    )
    table, axis = read_timed_table(path, spec)
    start_s = _run_start_s(scenario, axis)
    times_s = [time_s - start_s for time_s in axis.times_s]
    return Timetable(table, axis.columns, times_s, axis.first_time)


def _run_start_s(scenario: Scenario, axis: TimeAxis) -> float:
    """On the table's own clock. With nothing to line up with, the run starts at its first row."""
    setup, start_s = scenario.setup, scenario.file.start_s
    profiles = [*filter(None, [setup.load_series]), *setup.available_series.values()]
    profiles += [*setup.own_load_series.values(), *setup.generator_series.values()]
    start = moment_of(scenario.document, scenario.file, "start")
    if start and axis.first_time and not any(profile.first_time for profile in profiles):
        return epoch_s(in_zone(start, axis.first_time.tzinfo)) + start_s - epoch_s(axis.first_time)
    if not profiles:
        return start_s or axis.times_s[0]
    if (first := axis.first_time) is not None:
        for profile in profiles:
            if profile.first_time is None:
                continue
            if (profile.first_time.tzinfo is None) != (first.tzinfo is None):
                message = f"only one of this file and {profile.name} has a time zone"
                raise FieldError(f"{message}; give the other its time_zone")
            return epoch_s(profile.first_time) + profile.start_s - epoch_s(first)
    elif axis.from_midnight:
        for profile in profiles:
            if profile.first_time is not None:
                return time_of_day_s(later(profile.first_time, profile.start_s))
    return start_s
