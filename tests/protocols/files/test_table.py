import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import InputError
from protocols.files.numbers import parse_number
from protocols.files.table import column_key, read_table


@given(
    numbers=st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    group=st.sampled_from(["", " ", "'", "other"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_numbers_survive_any_dialect(numbers, delimiter, mark, group, encoding, tmp_path):
    group = {".": ",", ",": "."}[mark] if group == "other" else group
    cells = [f"{number:,.2f}".translate({ord(","): group, ord("."): mark}) for number in numbers]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("Größe", "p"), *(("x", c) for c in cells)])
    (tmp_path / "t.csv").write_bytes(text.getvalue().encode(encoding))
    table = read_table(tmp_path / "t.csv", {"p"})
    assert table.headings == ["Größe", "p"]
    assert [table.number(row, 1) for row in range(len(cells))] == [round(n, 2) for n in numbers]


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a;b\n1,234;0,5\n", 1.234), ("a;b\n1.234;0,5\n", 1234), ("a,b\n1.234,5\n", 1.234)],
)
def test_the_rest_of_the_file_settles_an_ambiguous_number(text, expected, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert read_table(tmp_path / "t.csv").number(0, 0) == expected


@pytest.mark.parametrize("text", ["inf", "1e999", "1.2.3", "12 kW", "1,23,4", "1,234"])
def test_what_is_no_plain_number(text):
    with pytest.raises(ValueError, match="number"):
        parse_number(text, lambda: None)


@pytest.mark.parametrize("heading", ["R (Ohm/km)", " r_ohm_per_km", "R [Ω/km]"])
def test_a_heading_however_it_is_spelt(heading):
    assert column_key(heading) == "r_ohm_per_km"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "the file is empty"),
        ("a,A\n1,2\n", "row 1: column 'A': appears twice"),
        ('a,b\n1,"2\n3,4\n', "row 2: not valid CSV"),
        (",".join(f"c{i}" for i in range(2001)), "past the limit of 2,000 columns"),
    ],
    ids=range(4),
)
def test_a_wrong_table(text, expected, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=expected):
        read_table(tmp_path / "t.csv")
