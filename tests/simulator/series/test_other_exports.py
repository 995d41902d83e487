"""The shapes that portals and meter operators in other countries give their files."""

from datetime import UTC, datetime

import pytest

from protocols.errors import InputError

HOUR_S, DAY_S = 3600, 86_400


@pytest.mark.parametrize(
    "written",
    [
        "20. März 2025 {}:00",
        "20.\u00a0März\u00a02025 {}:00",
        "Do., 20.03.2025 {}:00",
        "Donnerstag, 20. Mrz. 2025 {}:00 Uhr",
        "jeu. 20 mars 2025 {}:00",
        "20 de marzo de 2025 {}:00",
        "20-mrt-2025 {}:00",
        "20.3.2025 {}.00",
        "03/20/2025 {}.00 AM",
        "Thu 03/20/25 {}:00",
        "2025-03-20 {}:00:00 DST",
    ],
)
def test_dates_in_other_languages(read, written):
    order = {"date_order": "mdy"} if written.startswith("Thu") else {}
    series = read(f"Zeit;PV\n{written.format(10)};0,5\n{written.format(11)};0,7\n", **order)
    assert (series.first_time, series.end_s) == (datetime(2025, 3, 20, 10), HOUR_S)


def test_a_weekday_does_not_hide_that_day_and_month_may_be_swapped(read):
    with pytest.raises(InputError, match="date_order"):
        read("time,pv\nFri 06/07/2024 10:00,0.5\nFri 06/07/2024 11:00,0.7\n")


@pytest.mark.parametrize(
    "cells", [("0,95 kW", "1,05 kW"), ("950 W", "1.05 kW"), ("950W", "1050W"), ("950 W", "1,05kW")]
)
def test_cells_that_carry_their_unit(read, cells):
    series = read("time;PV\n10:00;{}\n11:00;{}\n".format(*cells), base_kw=2)
    assert [series.at(10 * HOUR_S), series.at(11 * HOUR_S)] == pytest.approx([0.475, 0.525])


@pytest.mark.parametrize(
    ("cells", "cause"), [(("1 kW", "2 kWh", "1 kW"), "kW"), (("1 W", "2 kW", "3"), "has no unit")]
)
def test_cells_whose_units_do_not_go_together(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read("time;PV\n10:00;{}\n11:00;{}\n12:00;{}\n".format(*cells))


def test_a_damaged_first_row_is_no_heading_because_its_value_has_a_unit(read):
    with pytest.raises(InputError, match="row "):
        read("Zeit,PV\nlost,950 W\n2025-03-20 10:15,1 kW\n2025-03-20 10:30,2 kW\n")


def test_power_under_the_end_of_a_period_is_the_mean_of_that_period(read):
    series = read("ghi,period_end\n200,2025-06-21T10:30Z\n800,2025-06-21T11:00Z\n")
    assert series.first_time == datetime(2025, 6, 21, 10, tzinfo=UTC)
    assert [series.at(60), series.at(1860)] == pytest.approx([0.2, 0.8])


@pytest.mark.parametrize("heading", ["Eenheid", "Mittayksikkö"])
def test_a_column_of_units_in_another_language(read, heading):
    rows = "20-06-2025 10:00;0,5;kWh\n20-06-2025 10:15;0,25;kWh\n"
    series = read(f"Van;Volume;{heading}\n{rows}", quantity="load", base_kw=4)
    assert series.at(0) == pytest.approx(0.5)


def test_hours_that_are_counted_from_one(read):
    rows = "".join(f"ES01;20/06/2025;{hour};{hour % 5},5\n" for hour in range(1, 25))
    series = read(f"CUPS;Fecha;Hora;Consumo_kWh\n{rows}", quantity="load", base_kw=1)
    assert (series.first_time, series.at(60)) == (datetime(2025, 6, 20), pytest.approx(1.5))


def test_the_period_of_a_query_is_not_the_time_of_its_rows(read):
    rows = [f"2025-06-01T00:00Z,2025-06-21T{hour}:00Z,0.{hour}\n" for hour in (10, 11)]
    assert read("_start,_time,pv\n" + "".join(rows)).end_s == HOUR_S


@pytest.mark.parametrize(("stamps", "months"), [("start", (1, 2)), ("end", (3, 4))])
def test_each_month_has_its_own_length(read, stamps, months):
    energies_kwh = (31 * 24, 28 * 24) if stamps == "start" else (28 * 24, 31 * 24)
    rows = [f"2025-0{month}-01,{kwh}\n" for month, kwh in zip(months, energies_kwh, strict=True)]
    series = read("date,kWh\n" + "".join(rows), quantity="load", base_kw=1, stamps=stamps)
    assert series.end_s == 59 * DAY_S
    assert [series.at(DAY_S), series.at(58 * DAY_S)] == pytest.approx([1, 1])


def test_dwd_hourly(read):
    rows = [
        f"  183;20250621{hour}:09;  1;  -999;  90.0;  288.0;{hour + 1};eor\n" for hour in (10, 11)
    ]
    headings = "STATIONS_ID;MESS_DATUM;QN_592;ATMO_LBERG;FD_LBERG;FG_LBERG;SD_LBERG;eor\n"
    series = read(headings + "".join(rows))
    assert series.first_time == datetime(2025, 6, 21, 9, 9, tzinfo=UTC)
    assert series.at(0) == pytest.approx(0.8)


@pytest.mark.parametrize(("column", "hour"), [(None, 9), ("shortwave_radiation_instant", 10)])
def test_open_meteo_with_means_instants_and_daily_values(read, column, hour):
    text = (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "52.52,13.42,38.0,0,GMT,GMT\n\n"
        "time,shortwave_radiation (W/m²),shortwave_radiation_instant (W/m²)\n"
        "2025-06-21T10:00,500.0,550.0\n2025-06-21T11:00,600.0,650.0\n\n"
        "time,shortwave_radiation_sum (MJ/m²)\n2025-06-21,22.1\n"
    )
    series = read(text, **({"column": column} if column else {}))
    assert series.first_time == datetime(2025, 6, 21, hour, tzinfo=UTC)


@pytest.mark.parametrize("repeats_date", [True, False])
def test_a_day_that_closes_with_midnight_under_its_own_date(read, repeats_date):
    rows = [
        f"{f'{day}.06.2025' if repeats_date or hour == 1 else ''};{hour % 24:02}:00;{hour % 5},5\n"
        for day in (20, 21)
        for hour in range(1, 25)
    ]
    series = read("Datum;Uhrzeit;Wert (kWh)\n" + "".join(rows), quantity="load", base_kw=1)
    assert (series.first_time, series.end_s) == (datetime(2025, 6, 20), 2 * DAY_S)
    assert [series.at(60), series.at(DAY_S - 60)] == pytest.approx([1.5, 4.5])


def test_midnight_opens_its_day_in_a_file_with_the_newest_row_first(read):
    rows = [f"20.06.2025;{hour:02}:00;{hour % 5},5\n" for hour in range(23, -1, -1)]
    series = read("Datum;Uhrzeit;Wert (kWh)\n" + "".join(rows), quantity="load", base_kw=1)
    assert (series.first_time, series.at(60)) == (datetime(2025, 6, 20), pytest.approx(0.5))


def test_a_power_sensor_with_energy_in_its_name_is_no_meter(read):
    rows = [
        f"sensor.current_energy_production,{watts},2025-06-21T{hour:02}:00:00.000Z\n"
        for hour, watts in enumerate((900, 1500, 2100, 2400, 2000, 1600, 1100, 700), start=9)
    ]
    text = "entity_id,state,last_changed\n" + "".join(rows)
    with pytest.raises(InputError, match="rises and falls"):
        read(text)
    assert read(text, unit="W", base_kw=3).at(0) == pytest.approx(0.3)


def test_kw_per_hour_is_a_question(read):
    with pytest.raises(InputError, match="set unit"):
        read("time,Verbrauch (kW/h)\n10:00,0.5\n10:15,0.7\n", quantity="load")
