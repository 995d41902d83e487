import math
import re
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import InputError
from protocols.files.document import Document
from simulator.series import align, clear_day, cloudy_day, household_day, load_series
from testkit.support import ROOT

VALUES = [0.0, 0.25, 0.875, 1.0, 0.5]
MOMENTS = [datetime(2025, 6, 13, 11, 30) + timedelta(minutes=30 * i) for i in range(5)]


def csv(times, values=VALUES, header="time,sun"):
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=True))]) + "\n"


CLEAN = csv(MOMENTS)


def assert_is_the_clean_day(series):
    assert series.duration_s == pytest.approx(7200)
    assert [series.at(1800 * i) for i in range(5)] == pytest.approx(VALUES)


def test_values_are_interpolated_and_held_at_the_ends(read):
    series = read(CLEAN, start_s=900)
    assert [series.at(t) for t in (-5000, 0, 1800, 99_999)] == [0, 0.125, 0.5625, 0.5]
    assert series.duration_s == 6300


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Messung Süd\n\n" + CLEAN.replace(",", ";").replace(".", ","), "cp1252"),
        (CLEAN.replace("time,sun", " Time , SUN ").replace("\n", "\n\n,\n"), "utf-8"),
        (csv(MOMENTS, [f'"{v}"'.replace(".", ",") for v in VALUES]), "utf-8"),
        (csv(MOMENTS, [1000 * v for v in VALUES], "time,GHI (W/m²)"), "cp1252"),
        (csv(MOMENTS, [100 * v for v in VALUES], "time,sun [%]"), "utf-8"),
        (csv(MOMENTS, [f"{8 * v},3" for v in VALUES], "time,pv_kw,load_kw"), "utf-8"),
        (csv([f"{m:%d.%m.%Y,%H:%M}" for m in MOMENTS], header="Datum,Uhrzeit,PV"), "utf-8"),
        (csv([f"{i},{m}" for i, m in enumerate(MOMENTS)], header=",time,sun_type_a"), "utf-8"),
        (csv(MOMENTS, header="when,18"), "utf-8"),
        (csv([0, 0.5, 1, 1.5, 2], [f"{v},at 12:00" for v in VALUES], "hour,x,remark"), "utf-8"),
        (csv(range(0, 7201, 1800), header="time_s,sun"), "utf-8"),
        (csv([0, 0.5, 1, 1.5, 2], header="Time (h),sun"), "utf-8"),
        (csv(range(1_750_000_000, 1_750_007_201, 1800)), "utf-8"),
        (csv(["0:00", "0:30", "1:00", "1:30", "2:00"]), "utf-8"),
    ],
    ids=range(16),
)
def test_files_as_people_save_them(read, text, encoding):
    assert_is_the_clean_day(read(text, encoding))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%y %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M:%S",
        '"%B %d, %Y %I:%M %p"',
    ],
)
def test_date_spellings(read, spelling):
    series = read(csv(moment.strftime(spelling) for moment in MOMENTS))
    assert_is_the_clean_day(series)
    assert series.first_time.replace(tzinfo=None) == MOMENTS[0]


@pytest.mark.parametrize(
    ("day", "clocks", "offsets"),
    [
        ("2025-03-30", "01:00 01:30 03:00 03:30 04:00", "11222"),
        ("2025-10-26", "02:00 02:30 02:00 02:30 03:00", "22111"),
    ],
)
def test_a_clock_change(read, day, clocks, offsets):
    local = [f"{day} {clock}" for clock in clocks.split()]
    assert_is_the_clean_day(read(csv(local), time_zone="Europe/Berlin"))
    assert_is_the_clean_day(read(csv(f"{t}+0{h}:00" for t, h in zip(local, offsets, strict=True))))
    with pytest.raises(InputError, match=r"row 4: .*set time_zone"):
        read(csv(local))


def test_an_ambiguous_date_is_settled_by_date_order(read):
    text = csv(f"01/02/2025 {moment:%H:%M}" for moment in MOMENTS)
    with pytest.raises(InputError, match=r"row 2: .*may be 1 February or 2 January"):
        read(text)
    assert read(text, date_order="mdy").first_time.month == 1


@pytest.mark.parametrize("row", ["", "2025-06-13 12:30:00,\n", "2025-06-13 12:30:00,NaN\n"])
def test_a_gap_is_bridged_only_on_request(read, row):
    text = CLEAN.replace("2025-06-13 12:30:00,0.875\n", row)
    with pytest.raises(InputError, match=r"row 4: .*a gap"):
        read(text)
    assert read(text, max_gap_s=3600).at(3600) == 0.625


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN.replace("sun", "sun (BTU)"), "row 1: column 'sun (BTU)': unknown unit"),
        (CLEAN.replace("sun", "pv_kvar"), "row 1: column 'pv_kvar': unknown unit"),
        (CLEAN.replace("0.875", "875"), "row 4: column 'sun': 875 would be 875 times"),
        (CLEAN.replace("0.875", "0,875"), "row 4: 3 cells under 2 headings"),
        (CLEAN.replace("12:30", "12:61"), "row 4: column 'time': cannot read"),
        (CLEAN.replace("12:30", "12:00"), "row 4: column 'time': '2025-06-13 12:00:00' is not"),
        (csv(MOMENTS, ["1,1"] * 5, "time,east,west"), "which column is the sun"),
        (CLEAN.replace("time,sun\n", ""), "row 1: expected column names"),
        (csv(range(5), header="time (weeks),sun"), "no known unit of time"),
        (csv(range(5), header="date,sun"), "row 2: column 'date': is no date"),
        ("time_s,sun\n" + "\n" * 2_100_000, "past the limit of 1,000,000 rows"),
    ],
    ids=range(11),
)
def test_a_wrong_file_names_the_row(read, text, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        read(text)


def test_power_is_scaled_by_its_peak_or_a_given_base(read):
    text = csv(MOMENTS, [8000 * v for v in VALUES], "time,P (W)")
    assert "its peak of 8 kW counts as 1" in read(text).notes[0]
    assert read(text, base_kw=16).at(5400) == 0.5


def test_a_late_first_row_is_pointed_out(read):
    text = csv(f"{moment:%H:%M}" for moment in MOMENTS)
    assert "held until 41400 s" in read(text).notes[0]
    assert not read(text, start_s=41_400).notes


def test_profiles_are_put_on_one_clock(read):
    early, late, sun = align([read(CLEAN), read(csv(MOMENTS[1:], VALUES[1:])), clear_day()])
    assert (early.at(0), late.at(0), sun.at(0)) == (0.25, 0.25, 1.0)
    with pytest.raises(InputError, match="ends before"):
        align([read(CLEAN), read(CLEAN.replace("-13", "-14"))])
    with pytest.raises(InputError, match="add time_zone"):
        align([read(CLEAN), read(CLEAN, time_zone="UTC")])


def test_built_in_days_are_seeded_and_bounded():
    def sampled(series):
        return [series.at(time_s) for time_s in range(0, 86_400, 60)]

    clear, cloudy, demand = map(sampled, (clear_day(), cloudy_day(1), household_day(1)))
    assert clear[12 * 60] == 1 and not any(clear[: 6 * 60] + clear[18 * 60 :])
    assert cloudy == sampled(cloudy_day(1)) != sampled(cloudy_day(2))
    assert all(0.2499 * a <= b <= a for a, b in zip(clear, cloudy, strict=True))
    assert 0.4 < sum(cloudy) / sum(clear) < 0.9
    assert min(demand) > 0.2 and max(demand) <= 1
    assert 18 <= demand.index(max(demand)) / 60 <= 21


def test_an_unknown_name_gets_the_nearest(tmp_path):
    with pytest.raises(InputError, match="did you mean 'cloudy'"):
        load_series(Document({"it": "clody"}, tmp_path / "s"), ("it",), quantity="sun", seed=0)


@given(at=st.integers(0, len(CLEAN)), text=st.text('0129-+:.,;/" \nTZe', max_size=5))
def test_any_slip_gives_values_or_a_message(read, at, text):
    try:
        series = read(CLEAN[:at] + text + CLEAN[at + 1 :])
    except InputError as error:
        assert "day.csv" in str(error)
    else:
        assert math.isfinite(series.duration_s) and 0 <= series.at(1000) <= 1.5


def test_the_example_in_the_manual(read):
    manual = (ROOT / "docs" / "study/time-series.md").read_text(encoding="utf-8")
    assert read(re.search(r"```csv\n(.*?)```", manual, re.DOTALL)[1]).at(450) == pytest.approx(0.65)
