"""Files that could be read in a wrong way without any error."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from protocols.errors import InputError
from simulator.series import align, clear_day

NOON = datetime(2025, 6, 21, 12)


def table(heading, values, first=NOON, minutes=15, delimiter=",", time="time"):
    times = (first + timedelta(minutes=minutes * row) for row in range(len(values)))
    rows = [(time, heading), *zip(times, values, strict=True)]
    return "".join(f"{moment}{delimiter}{value}\n" for moment, value in rows)


def states(entity, *changes):
    rows = (f"{entity},{state},2025-06-21T{time}:00.000Z\n" for time, state in changes)
    return "entity_id,state,last_changed\n" + "".join(rows)


@pytest.fixture
def load_kw(read):
    """The power in each quarter of an hour."""

    def load_kw(text, **settings):
        series = read(text, quantity="load", base_kw=1, **settings)
        return [series.at(time_s) for time_s in range(450, round(series.duration_s), 900)]

    return load_kw


@pytest.mark.parametrize(
    ("values", "watts"),
    [
        (["900", "2,500", "4,127"], [900, 2500, 4127]),
        (["900", "2.500", "4.127"], [900, 2500, 4127]),
        (["900,5", "2,500", "4,127"], [900.5, 2.5, 4.127]),
        (["0,000", "2,500", "4,127"], [0, 2.5, 4.127]),
        (["3", "2,125", "4"], [3, 2.125, 4]),
    ],
)
def test_a_mark_before_three_digits(read, values, watts):
    series = read(table("P (W)", values, delimiter=";"), base_kw=5)
    assert [5000 * value for value in series.shape.values] == pytest.approx(watts)


def test_a_mark_that_nothing_settles_is_asked_about_or_noted(read):
    text = table("P (W)", ["900", "2,513"], delimiter=";")
    with pytest.raises(InputError, match=r"row 3: .*set decimal"):
        read(text)
    assert read(text, decimal=".", base_kw=5).at(900) == pytest.approx(2513 / 5000)
    assert "1,900 is read as 1.9; decimal" in read(text.replace("900", "1,900")).notes[0]


@pytest.mark.parametrize(
    "heading",
    [
        "kWh",
        "KWH/hh (per half hour)",
        "Usage (kWh) estimated",
        "consumption_kwh_total",
        "EnergyKWh",
    ],
)
def test_energy_becomes_power_wherever_its_unit_stands(load_kw, heading):
    assert load_kw(table(heading, [0.1, 0.4, 0.2])) == pytest.approx([0.4, 1.6, 0.8])


def test_a_column_without_a_unit_is_no_factor_without_a_word(read):
    assert "without a unit" in read(table("Usage", [0.1, 0.4]), quantity="load").notes[0]


def test_energy_that_is_stamped_at_its_end_lies_before_the_stamp(read):
    for series in (
        read(table("kWh", [1, 3, 2], time="Interval end")),
        read(table("kWh", [1, 3, 2]), stamps="end"),
    ):
        assert (series.first_time, series.duration_s) == (NOON - timedelta(minutes=15), 2700)
    hours = "".join(f"2025-06-21,{hour},{hour % 5}\n" for hour in range(1, 25))
    assert read("date,hour,kWh\n" + hours).first_time == datetime(2025, 6, 21)


def test_intervals_can_be_joined_through_their_middles(read):
    series = read(table("kWh", [0.1, 0.25, 0.2]), interpolation="linear", base_kw=1)
    assert [series.at(time_s) for time_s in (450, 900, 1350)] == pytest.approx([0.4, 0.7, 1])


@pytest.mark.parametrize(
    ("heading", "readings", "settings"),
    [
        ("Import kWh", [5000, 5000.1, 5000.3, 5000.7], {}),
        ("Import kWh", [5000, 5000.1, 5000.3, 5000.7], {"unit": "kW"}),
        ("Zählerstand (Wh)", [0, 100, 300, 700], {}),
        ("Energy today (kWh)", [9.9, 10, 0.2, 0.6], {}),
        ("kWh", [0, 0.1, 0.3, 0.7], {"counter": True}),
    ],
)
def test_a_running_total_gives_its_rise(load_kw, heading, readings, settings):
    assert load_kw(table(heading, readings), **settings) == pytest.approx([0.4, 0.8, 1.6])


def test_a_total_that_drops_out_makes_no_spike(load_kw):
    text = table("kWh", [5000, 5000.1, 0, 5000.5, 5000.6])
    assert load_kw(text, max_gap_s=1800) == pytest.approx([0.4, 0.8, 0.8, 0.4])


def test_a_total_that_begins_again_each_day(load_kw):
    text = table(
        "kWh", [round(0.1 * (row % 96 + 1), 1) for row in range(288)], datetime(2025, 6, 1)
    )
    assert load_kw(text) == pytest.approx([0.4] * 287)


@pytest.mark.parametrize(
    ("text", "question"),
    [
        (table("kWh", [0, 0.1, 0.3, 0.7]), "set counter: true"),
        (table("Import (kW)", [5000, 5000.1, 5000.3, 5000.7]), "only rises, like a meter's total"),
        (table("H_sun", [55, 62]), "which column is the sun"),
        (table("Sun elevation", [0.9, 1.1]), "which column is the sun"),
        ("time,sun\n1606211000,1\n1606211015,1\n", "may be YYMMDDhhmm or Unix time"),
    ],
)
def test_what_is_ambiguous_is_asked(read, text, question):
    with pytest.raises(InputError, match=re.escape(question)):
        read(text)


def test_a_state_holds_until_it_changes(read, load_kw):
    changes = [("10:00", "off"), ("10:30", "on"), ("17:00", "off")]
    series = read(states("switch.heater", *changes), quantity="load")
    assert [series.at(time_s) for time_s in (1799, 1800, 25_199, 25_200)] == [0, 1, 1, 0]
    changes = [("10:00", 7), ("10:15", 7.1), ("10:20", "unavailable"), ("10:45", 7.5)]
    text = states("sensor.house_energy", *changes)
    assert load_kw(text, unit="kWh", max_gap_s=1800) == pytest.approx([0.4, 0.8, 0.8])


def test_a_column_that_is_only_on_or_off_makes_no_ramps(read):
    text = table("Heater (W)", [0, 2000, 0, 2000])
    assert (read(text).at(450), read(text, interpolation="linear").at(450)) == (0, 0.5)


def test_one_of_several_sensors_is_named(read):
    other = states("sensor.b_power", ("10:01", 5), ("11:01", 6)).split("\n", 1)[1]
    text = states("sensor.a_power", ("10:00", 1), ("11:00", 4)) + other
    with pytest.raises(InputError, match=r"Set entity; use one of: sensor.a_power, sensor.b_power"):
        read(text, column="state")
    assert read(text, entity="sensor.a_power").at(0) == 0.25
    assert read(text, column="sensor.b_power").at(0) == pytest.approx(5 / 6)


@pytest.mark.parametrize("marker", ["-9999", "-999.0", "unknown", "--", "65535"])
def test_a_gap_marker_is_no_value(read, marker):
    text = table("P (W)", [200, marker, 800], minutes=60)
    with pytest.raises(InputError, match=r"row 3: a gap of 7200 s.*max_gap_s: 7200"):
        read(text, quantity="load")
    assert read(text, max_gap_s=7200, base_kw=1).at(3600) == pytest.approx(0.5)


def test_an_export_of_999_w_is_a_value(read):
    series = read(table("P (W)", [-800, -999, 300]), quantity="load", base_kw=1)
    assert series.at(900) == pytest.approx(-0.999)


def test_an_inverter_s_empty_night_is_dark_but_its_empty_noon_is_a_gap(read):
    night = table("P (W)", [800, 400, *[""] * 18, 200, 500], minutes=60)
    assert [read(night).at(3600 * hour) for hour in (1, 2, 12, 19, 20)] == [0.5, 0, 0, 0, 0.25]
    with pytest.raises(InputError, match="a gap"):
        read(table("P (W)", [20, *[""] * 5, 20, 800], datetime(2025, 6, 21, 8), minutes=60))


def test_several_days_show_the_order_of_day_and_month(read):
    rows = "".join(f"0{day}/02/2025 {hour}:00,0.5\n" for day in (1, 2) for hour in range(24))
    assert read("time,sun\n" + rows).first_time == datetime(2025, 2, 1)


def test_reversed_rows_across_autumn_s_clock_change(read):
    rows = [f"2025-10-26 0{hour}:00,0.{row}\n" for row, hour in enumerate((1, 2, 2, 3, 4, 5), 1)]
    series = read("time,sun\n" + "".join(rows[::-1]), time_zone="Europe/Berlin")
    assert [series.at(3600 * hour) for hour in range(6)] == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]


@pytest.mark.parametrize(
    ("heading", "day", "clocks", "values"),
    [
        ("start", "10-26", "01:30 02:00 02:00 02:30 02:30 03:00", "124356"),
        ("start", "10-26", "01:00 01:30 02:00 02:30 03:00 03:30", "12344456"),
        ("end", "10-26", "02:00 02:30 03:00 02:30 03:00 03:30", "123456"),
        ("end", "10-26", "01:30 02:00 02:30 02:00 02:30 03:00", "123456"),
        ("end", "03-30", "01:00 01:30 02:00 03:30 04:00 04:30", "123456"),
        ("end", "03-30", "01:00 01:30 03:00 03:30 04:00 04:30", "123456"),
    ],
)
def test_the_ways_in_which_meters_write_a_clock_change(read, heading, day, clocks, values):
    rows = (f"2025-{day} {clock},{row}\n" for row, clock in enumerate(clocks.split(), 1))
    series = read(f"{heading},Usage kWh\n" + "".join(rows), time_zone="Europe/Berlin", base_kw=20)
    halves = range(0, round(series.duration_s), 1800)
    assert "".join(f"{10 * series.at(time_s):.0f}" for time_s in halves) == values


@pytest.mark.parametrize(
    ("time", "offset_h"),
    [("time(UTC)", 0), ("utc_timestamp", 0), ("Time [GMT+1]", 1), ("Date Time, GMT-07:00", -7)],
)
def test_a_zone_in_the_heading_outranks_time_zone(read, time, offset_h):
    text = table("sun", [0.1, 0.2], delimiter=";", time=time)
    expected = (NOON - timedelta(hours=offset_h)).replace(tzinfo=UTC)
    assert read(text).first_time == read(text, time_zone="Asia/Tokyo").first_time == expected


@pytest.mark.parametrize("heading", ["time", "hour", "time_s"])
def test_a_day_without_dates_is_entered_at_the_hour_of_a_dated_file(read, heading):
    spelt = {"time": "{}:00".format, "hour": str, "time_s": lambda hour: 3600 * hour}[heading]
    day = f"{heading},sun\n" + "".join(f"{spelt(hour)},{hour / 100}\n" for hour in range(24))
    aligned = align([read(day), read(table("sun", [0.1, 0.2]))])[0]
    assert aligned.at(0) == 0.12


def test_what_cannot_be_known_about_a_clock_is_noted(read):
    seconds = align([read("time_s,sun\n0,0\n600,1\n"), read(table("sun", [0.1, 0.2]))])[0]
    assert "its 0 s is 12:00" in seconds.notes[0]
    in_utc = table("sun", [0.1, 0.2], time="time (UTC)")
    assert "time_zone" in align([read(in_utc), clear_day()])[0].notes[0]
    sun = align([read(in_utc, time_zone="Atlantic/Cape_Verde"), clear_day()])[1]
    assert sun.at(3600) == 1


def test_a_typical_year_fits_any_year(read):
    days = [datetime(2001, 1, 1) + timedelta(day) for day in range(365)]
    rows = (f"{2005 + d.month % 4},{d.month},{d.day},{d.month / 100 + d.day / 1e4}\n" for d in days)
    year = read("year,month,day,sun\n" + "".join(rows), time_zone="Europe/Berlin")
    real = read(table("sun", [0, 1], datetime(2024, 2, 28)), time_zone="Europe/Berlin")
    typical = align([year, real])[0]
    expected = [0.0228, 0.0228, 0.0301, 0.0101]
    assert [typical.at(86_400 * day) for day in (0, 1, 2, 308)] == pytest.approx(expected)
    summer = datetime(2030, 7, 4, 1, tzinfo=ZoneInfo("Europe/Berlin"))  # midnight in standard time
    assert align([year], summer)[0].at(0) == pytest.approx(0.0704)
