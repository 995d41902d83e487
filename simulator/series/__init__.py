"""Load and sun over time: from files as they are downloaded, or from built-in days."""

from simulator.series.days import clear_day, cloudy_day, household_day
from simulator.series.load import load_series
from simulator.series.read import SeriesSpec, read_series
from simulator.series.series import Series, align

__all__ = [
    "Series",
    "SeriesSpec",
    "align",
    "clear_day",
    "cloudy_day",
    "household_day",
    "load_series",
    "read_series",
]
