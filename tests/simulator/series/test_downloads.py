"""Made-up files in the shapes of real downloads. Each holds 200, 500, 800 and 400 in a row."""

import gzip
import io
import json
import re
import zipfile
from datetime import datetime, time

import openpyxl
import pytest

from protocols.errors import InputError
from protocols.files.table import MAX_BYTES

WATTS = (200, 500, 800, 400)
FACTORS = pytest.approx([0.2, 0.5, 0.8, 0.4])


def rows(row, hours=(10, 11, 12, 13)):
    """`row` may use the hour `h`, the next `n`, and the value as `w` or in thousands as `k`."""
    values = zip(hours, WATTS, strict=True)
    return "".join(row.format(h=h, n=h + 1, w=w, k=w / 1000) + "\n" for h, w in values)


def hourly(series):
    return [series.at(3600 * hour) for hour in range(4)]


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


PLAIN = "time,GHI (W/m2)\n" + rows("2025-06-21 {h}:00,{w}")
EPW_HEAD = "LOCATION,X,-,X,X,0,52,5,1.0,0\nCOMMENTS 1,{}\nDATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
EPW_ROWS = rows("1995,6,21,{n},60,?,5,1,79,100100,0,1415,288,{w},1,2")
NSRDB = (
    "Source,Time Zone,Local Time Zone\nNSRDB,0,-6\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI\n"
)
PVGIS_JSON = [{"time": f"20230621:{10 + i}10", "P": 1, "G(i)": w} for i, w in enumerate(WATTS)]

# The text, and when its first value applies.
WEATHER = {
    "PVGIS parts": (
        "Latitude:\t50.0\n\nSlope: 20 deg.\ntime,Gb(i),Gd(i),Gr(i),H_sun\n"
        + rows("20230621:{h}10,{w},-5,5,50")
        + "\nH_sun: Sun height (degree)\n\nPVGIS (c) European Union, 2001-2025\n",
        "2023-06-21 10:10+00:00",
    ),
    "PVGIS JSON": (json.dumps({"outputs": {"hourly": PVGIS_JSON}}), "2023-06-21 10:10+00:00"),
    "NSRDB": (NSRDB + rows("2022,6,21,{h},30,900,{w}"), "2022-06-21 04:30-06:00"),
    "TMY3": (
        '1,"X",XX,-5.0,40,-80,100\n'
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source\n"
        + rows("01/02/1999,{n}:00,1000,{w},1"),
        "2001-01-02 10:00-05:00",
    ),
    "TMY2": (
        " 12839 MIAMI                  FL  -5 N 25 48 W  80 16     2\n"
        + rows(" 620621{n}100013000{w}C4"),
        "2001-06-21 10:00-05:00",
    ),
    "EPW": (EPW_HEAD.format("") + EPW_ROWS, "2001-06-21 10:00+01:00"),
    "EPW from PVGIS": (
        EPW_HEAD.format("Irradiance Time Offset (h):-0.8") + EPW_ROWS,
        "2001-06-21 11:00+01:00",
    ),
    "CAMS": (
        "# Time reference: Universal time (UT)\n#\n# Observation period;TOA;Clear sky GHI;GHI\n"
        + rows("2020-06-01T{h}:00:00.0/2020-06-01T{n}:00:00.0;1100.5;900.0;{w}.000"),
        "2020-06-01 10:00+00:00",
    ),
    "SURFRAD": (
        " Alamosa\n   37.70  105.92 2317 m version 1\n"
        + rows(" 2016 1 1 1 {h} 0 0.0 60 {w} 0 1 0"),
        "2016-01-01 10:00+00:00",
    ),
    "USCRN": (
        rows("53131 20190101 {n}00 20190101 0300 3 -111 32 9.0 0.0 {w} 0 5.1 C 0"),
        "2019-01-01 10:00+00:00",
    ),
    "BSRN": (
        "*U0001\n 21  6 2016  1\n*U0100\n"
        + "".join(
            f"  2 {600 + 60 * i:4}    {w}  0.1\n           7 0.1\n" for i, w in enumerate(WATTS)
        ),
        "2016-06-02 10:00+00:00",
    ),
    "SRML": (
        "94255\t2018\t2010\t0\t1000\t0\n" + rows("32\t{n}00\t5\t12\t{w}\t12"),
        "2018-02-01 10:00-08:00",
    ),
    "MIDC": (
        "Year,DOY,MST,Direct [W/m^2],Global Horiz [W/m^2]\n" + rows("2018,32,{h}00,7,{w}"),
        "2018-02-01 10:00-07:00",
    ),
    "logger": (
        '"TOA5","Roof"\n"TIMESTAMP","RECORD","Solar_Avg"\n"TS","RN","W/m^2"\n"","","Avg"\n'
        + rows('"2025-06-21 {h}:00:00",{h},{w}'),
        "2025-06-21 10:00",
    ),
    "Open-Meteo": (
        "latitude,utc_offset_seconds,timezone\n52.5,7200,Europe/Berlin\n\n"
        "time,direct_radiation (W/m²),shortwave_radiation (W/m²)\n"
        + rows("2025-06-21T{n}:00,7,{w}"),
        "2025-06-21 10:00+02:00",
    ),
    "a legend": (
        "-BEGIN HEADER-\nDates (month/day/year): 06/21/2025 through 06/21/2025 in UTC\n"
        "SW_DWN  Irradiance (Wh/m^2)\n-END HEADER-\nYEAR,MO,DY,HR,SW_DWN\n"
        + rows("2025,6,21,{h},{w}"),
        "2025-06-21 10:00+00:00",
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;QN;DS_10;GS_10;eor\n"
        + "".join(f" 183;20250621{11 + i}00; 3;9;{0.36 * w};eor\n" for i, w in enumerate(WATTS)),
        "2025-06-21 10:00+00:00",
    ),
    "gzip": (gzip.compress(PLAIN.encode()), "2025-06-21 10:00"),
    "zip": (zipped({"a/day.csv": PLAIN}), "2025-06-21 10:00"),
}


@pytest.mark.parametrize("name", WEATHER)
def test_irradiance_as_it_is_downloaded(read, name):
    series = read(WEATHER[name][0])
    assert hourly(series) == FACTORS
    assert series.first_time.isoformat(" ", "minutes") == WEATHER[name][1]
    assert series.notes == ()


SMA = (
    "sep=;\nVersion CSV1|Tool SE|Delimiter semicolon|Decimalpoint comma|Precision 3\n\n"
    ";SN: 21;SN: 21\n;SB 4000;SB 4000\n;21;21\n;Gesamtertrag;Leistung\n;Counter;Analog\n"
    "dd.MM.yyyy HH:mm:ss;kWh;kW\n"
) + rows("21.06.2025 {h}:00:00;70{h},938;0,{w}")
OUTPUT = {
    "PVWatts": '"PVWatts: Hourly PV Performance Data"\n"DC System Size (kW):","4"\n\n'
    '"Month","Day","Hour","Plane of Array Irradiance (W/m^2)","AC System Output (W)"\n'
    + rows('"6","21","{h}","900","{w}"')
    + '"Totals"," "," ","3600","1900"\n',
    "Sunny Explorer": SMA.encode("utf-16-le"),
    "Fronius": "Date and time,PV production,Consumption\n[MM/dd/yyyy HH:mm],[Wh],[Wh]\n"
    + rows("06/01/2025 {h}:00,{w},20"),
    "SolarEdge": "Time,Self Consumption (W),System Production (W)\n"
    + rows('06/21/2025 {h}:00,"","{w}"'),
    "Home Assistant": "entity_id,state,last_changed\n"
    + rows("sensor.pv_power_w,{w},2025-06-21T{h}:00:00.000Z"),
    "energy dashboard": "entity_id,type,unit,"
    + ",".join(f"2025-06-21T{hour}:00:00.000Z" for hour in range(10, 14))
    + "\nsensor.roof,solar_production,kWh,0.2,0.5,0.8,0.4\n",
    "units in a comment": "# Units: time in UTC, electricity in kW\ntime,local_time,electricity\n"
    + rows("2025-06-21 {h}:00,2025-06-21 {n}:00,{k}"),
    "unit above": "Name,X\nUOM,kWh\nMeter Number,Date,Start Time,Generation\n"
    + rows("0512,6/21/2025,{h}:00,{k}"),
    "unit in a label": "MPRN,Read Value,Read Type,Read Time\n"
    + rows("10000000000,{k},Active Export (kW),21-06-2025 {h}:00"),
    "titles between": "Period,Output (kilowatt-hours)\n"
    + rows("2025-06-21 {h}:00:00 to 2025-06-21 {n}:00:00,{k}\nData for the hour from {n}:00"),
    "EnergyPlus": "Date/Time,Facility [kW](Hourly)\n" + rows(" 06/21  {h}:00:00,{k}"),
    "spaces": "date time pv_w\n" + rows("2025-06-21  {h}:00  {w}"),
    "newest first": "time,pv_w\n" + "\n".join(rows("2025-06-21 {h}:00,{w}").split("\n")[::-1]),
    "serial dates": "time,pv_w\n"
    + "".join(f"{45829 + i / 24:.6f},{w}\n" for i, w in enumerate(WATTS)),
    "compact": "time,pv_w\n" + rows("20250621{h}00,{w}"),
    "compact hours": "timestamp,pv_w\n" + rows("20250621{h},{w}"),
    "compact date": "date,time,pv_w\n" + rows("20250621,{h}00,{w}"),
    "date and hour": "Date,Hour,PV (kWh)\n" + rows("21.06.2025,{h},{k}"),
    "ranges": "Datum;Zeitraum;PV kWh\n" + rows("21.06.2025;{h}:00-{n}:00;0,{w}") + "Summe;;1,9\n",
    "an index": ",time,pv_w,\n" + rows("{h},2025-06-21 {h}:00,{w},ok"),
    "no heading": "time,\n" + rows("2025-06-21 {h}:00,{w}"),
    "joined files": ("Roof\ntime,pv\n,W\n" + rows("2025-06-21 {h}:00,{w}")) * 2,
}


@pytest.mark.parametrize("name", OUTPUT)
def test_an_inverter_s_output_as_it_is_exported(read, name):
    series = read(OUTPUT[name], base_kw=1, **({"unit": "W"} if name == "no heading" else {}))
    assert hourly(series) == FACTORS
    assert series.first_time.month == 6


def test_sunny_portal_has_only_times_of_day(read):
    text = " ;Direct consumption / Mean values [W];Total consumption / Mean values [W]\n"
    text += rows('"=""{h}:00""";"7";"{w}"')
    assert hourly(read(text, quantity="load", base_kw=1, start_s=36_000)) == FACTORS


def test_a_repeated_heading_is_chosen_by_its_number(read):
    text = "time,Power (W),Power (W)\n" + rows("2025-06-21 {h}:00,7,{w}")
    with pytest.raises(InputError, match=r"several columns .* Power \(W\) #1, Power \(W\) #2"):
        read(text, column="Power")
    for column in ("Power (W) #2", "3"):
        assert hourly(read(text, column=column, base_kw=1)) == FACTORS


def test_a_workbook_s_one_table_is_found_and_another_is_asked_for(read):
    data = [[datetime(2025, 6, 21), time(10 + i), 1.234 * w / 200] for i, w in enumerate(WATTS)]
    sheet = [
        ["Report"],
        [],
        ["Date", "Time", "PV"],
        [None, None, "[kW]"],
        *data,
        ["Total", None, 9],
    ]
    assert hourly(read(workbook(About=[["A roof"]], Data=sheet), base_kw=6.17)) == FACTORS
    with pytest.raises(InputError, match="Set sheet; use one of: East, West"):
        read(workbook(East=sheet, West=sheet))
    assert hourly(read(workbook(East=[["x"]], West=sheet), sheet="West", base_kw=6.17)) == FACTORS


def nem12(*channels):
    lines = ["100,NEM12,202506220000,A,B"]
    for meter, suffix, unit, minutes, values in channels:
        lines.append(f"200,{meter},E1B1,1,{suffix},,M1,{unit},{minutes},")
        lines += [
            f"300,2025062{day},{','.join(map(str, each))},A,,," for day, each in values.items()
        ]
    return "\n".join([*lines, "900\n"])


def test_nem12_is_read_by_channel_even_where_its_interval_changes(read):
    text = nem12(
        ("NMI0000001", "E1", "kWh", 30, {1: [0.1] * 48}),
        ("NMI0000001", "B1", "Wh", 30, {1: [400] * 48}),
        ("NMI0000001", "E1", "kWh", 5, {2: [0.05] * 288}),
    )
    with pytest.raises(InputError, match=r"which channel\? Set column.*E1, B1"):
        read(text, quantity="load")
    used = read(text, quantity="load", column="E1", base_kw=1)
    assert (used.at(86_399), used.at(86_400)) == pytest.approx((0.2, 0.6))
    assert (used.first_time.isoformat(), used.duration_s) == ("2025-06-21T00:00:00+10:00", 172_800)
    assert read(text, column="B1", base_kw=1).at(0) == pytest.approx(0.8)


def test_nem12_that_a_spreadsheet_saved_with_decimal_commas(read):
    text = nem12(("NMI0000001", "E1", "kWh", 30, {1: [1.125, 0.5] * 24}))
    text = "sep=;\n" + text.replace(",", ";").replace(".", ",")
    assert read(text, quantity="load", base_kw=1).at(0) == 2.25


def test_nem12_intervals_of_null_quality_are_a_gap(read):
    text = nem12(("NMI0000001", "E1", "kWh", 30, {1: [0.1] * 48}))
    with pytest.raises(InputError, match="row 3: a gap of 5400 s"):
        read(text.replace("900\n", "400,3,4,N,,\n900\n"), quantity="load")


def green_button(*kinds):
    """The types come last, so that only their links say which blocks they belong to."""
    entries = []
    for index, (_, _, scale) in enumerate(kinds):
        links = f'<link rel="related" href="m{index}/b"/><link rel="related" href="t{index}"/>'
        readings = "".join(
            f"<e:IntervalReading><e:cost>9</e:cost><e:timePeriod><e:duration>3600</e:duration>"
            f"<e:start>{1750528800 + 3600 * i}</e:start></e:timePeriod>"
            f"<e:value>{w * scale}</e:value></e:IntervalReading>"
            for i, w in enumerate(WATTS)
        )
        entries += [links, f'<link rel="up" href="m{index}/b"/>{readings}']
    for index, (direction, unit, _) in enumerate(kinds):
        entries.append(
            f'<link rel="self" href="t{index}"/><e:ReadingType><e:uom>{unit}</e:uom>'
            f"<e:flowDirection>{direction}</e:flowDirection>"
            "<e:powerOfTenMultiplier>-3</e:powerOfTenMultiplier></e:ReadingType>"
        )
    body = "".join(f"<entry>{entry}</entry>\n" for entry in entries)
    return f'<?xml version="1.0"?>\n<feed xmlns:e="http://naesb.org/espi">{body}</feed>'


def test_green_button_keeps_gas_and_export_apart_from_import(read):
    assert (
        hourly(read(green_button((1, 169, 7), (1, 72, 1000)), quantity="load", base_kw=1))
        == FACTORS
    )
    both = green_button((1, 72, 7), (19, 72, 1000))
    with pytest.raises(InputError, match="Set column; use one of: delivered, received"):
        read(both)
    assert hourly(read(both, column="received", base_kw=1)) == FACTORS


def test_a_row_for_each_day(read):
    times = [f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30)]
    days = [f"{kind},1{day}/07/2012" for day in (3, 4) for kind in ("GC", "GG")]
    text = f"Category,date,{','.join(times)}\n" + "".join(
        f"{day},{','.join([str(0.1 * (n + 1))] * 48)}\n" for n, day in enumerate(days)
    )
    with pytest.raises(InputError, match="Set entity; use one of: GC, GG"):
        read(text)
    series = read(text, entity="GG", unit="kWh", base_kw=1)
    assert series.first_time == datetime(2012, 7, 13)
    assert (series.at(86_399), series.at(86_400)) == pytest.approx((0.4, 0.8))


REFUSED = {
    b"\xd0\xcf\x11\xe0\0\0": "this is an .xls workbook",
    b"%PDF-1.7": "this is a PDF document",
    b"PK\x03\x04\0\0": "a damaged zip archive",
    b"<!DOCTYPE html><html>Log in</html>": "this is a web page",
    b'[{"time": 1}]': "this is JSON",
    b'<!DOCTYPE a [<!ENTITY b "c">]><IntervalReading/>': "XML with a DOCTYPE",
    b"100,NEM13,200401101030,A,B\n": "NEM13 holds only totals",
    zipped({"a.csv": PLAIN, "b.csv": PLAIN}): "which file holds the time series? Set sheet",
    zipped({"xl/workbook.xml": "?"}): "cannot read this workbook",
    zipped({"xl/workbook.xml": "</row>" * 1_000_001}): "past the limit of 1,000,000 rows",
    zipped({"xl/workbook.xml": '<!DOCTYPE a [<!ENTITY b "c">]>'}): "its XML defines entities",
    gzip.compress(PLAIN.encode())[:-12]: "cannot unpack it",
    gzip.compress(bytes(MAX_BYTES // 64)) * 65: "unpacked, it is past the limit of 64 MiB",
}


@pytest.mark.parametrize("content", REFUSED, ids=range(len(REFUSED)))
def test_a_refusal_names_the_real_cause(read, content):
    with pytest.raises(InputError, match=re.escape(REFUSED[content])):
        read(content)
