"""The formats that people type: inline YAML, and a folder of CSV tables."""

import re
import unicodedata

import numpy as np
import pandapower as pp
import pytest

from protocols.errors import InputError
from protocols.files.document import Document
from simulator.grid.load import load_grid
from testkit.support import ROOT
from tests.simulator.grid.support import load, refusal, solve

INLINE = """\
grid:
  source: {bus: mv, voltage_pu: 1.02}
  buses: [mv, Müller, b, c, d]
  transformers:
    - {from: mv, to: Müller, rating_kva: 250, from_kv: 20, to_kv: 0.4, uk_pct: 4, ur_pct: 1.2,
       tap_pct: 2.5, vector_group: Dyn5}
  lines:
    - {from: Müller, to: b, length_km: 0.25, r_ohm_per_km: 0.208, x_ohm_per_km: 0.08, parallel: 2}
    - {from: b, to: c, r_ohm: 0.125, x_ohm: 0.02, c_nf: 900}
    - {from: Müller, to: c, r_ohm: 0.5, x_ohm: 0.1, in_service: false}
  switches: [{from: c, to: d}]
  loads: [{bus: b, p_kw: 62.5, q_kvar: 10, scaling: 0.5}, {bus: d, p_kw: 12.25}]
  generators: [{bus: c, p_kw: 8, rating_kva: 10}]
  shunts: [{bus: b, q_kvar: 5}]
"""
TABLES = {
    "buses": "name,nominal_voltage_kv,source,voltage_pu\nmv,20,true,1.02\n"
    "Müller,0.4,,\nb,0.4,,\nc,0.4,,\nd,0.4,,\n",
    "transformers": "from,to,rating_kva,from_kv,to_kv,uk_pct,ur_pct,tap_pct,vector_group\n"
    "mv,Müller,250,20,0.4,4,1.2,2.5,Dyn5\n",
    "lines": "from,to,r_ohm,x_ohm,c_nf,parallel,in_service\nMüller,b,0.052,0.02,,2,\n"
    "b,c,0.125,0.02,900,,true\nMüller,c,0.5,0.1,,,false\n",
    "switches": "from,to,closed\nc,d,1\n",
    "loads": "bus,p_kw,q_kvar,scaling\nb,62.5,10,0.5\nd,12.25,,\n",
    "generators": "bus,p_kw,rating_kva\nc,8,10\n",
    "shunts": "bus,q_kvar\nb,5\n",
}


def inline(folder, text=INLINE, encoding="utf-8"):
    (folder / "scenario.yaml").write_bytes(text.encode(encoding))
    return load_grid(Document.read(folder / "scenario.yaml"))


def tables(folder, change=str, encoding="utf-8", **replaced):
    (folder / "street").mkdir()
    for name, text in (TABLES | replaced).items():
        (folder / "street" / f"{name}.csv").write_bytes(change(text).encode(encoding))
    return folder / "street"


def test_an_inline_grid_matches_pandapower(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, 20 * 1.025, 0.4, 1.2, 4, 0, 0, 150)
    pp.create_line_from_parameters(net, 1, 2, 0.25, 0.208, 0.08, 0, 1, parallel=2)
    pp.create_line_from_parameters(net, 2, 3, 1, 0.125, 0.02, 900, 1)
    pp.create_switch(net, 3, 4, "b")
    pp.create_loads(net, [2, 4], [0.0625, 0.01225], [0.01, 0], scaling=[0.5, 1])
    pp.create_sgen(net, 3, 0.008)
    pp.create_shunt(net, 2, -0.005)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    np.testing.assert_allclose(
        solve(inline(tmp_path)).bus_voltage_pu, net.res_bus.vm_pu, rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_inline_yaml_as_windows_saves_it(encoding, tmp_path):
    assert inline(tmp_path, INLINE.replace("\n", "\r\n"), encoding) == inline(tmp_path)


def test_a_grid_in_its_own_yaml_file(tmp_path):
    assert inline(tmp_path) == load(tmp_path / "scenario.yaml")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("bus: d", "bus: e", r":12: grid.loads\[1\].bus: the grid has no bus 'e'"),
        ("c_nf", "c_nF", ":9: .*did you mean 'c_nf'"),
        ("r_ohm: 0.125", "r_ohm: -1", ":9: .*must be at least 0"),
        ("{from: c, to: d}", "{from: c, to: c}", ":11: .*both ends"),
        ("length_km: 0.25,", "", ":8: .*needs length_km"),
        ("Dyn5", "Dzn5", ":6: .*write one of Dyn"),
        ("shunts", "motors", ":14: .*unknown key 'motors'"),
    ],
)
def test_a_wrong_inline_grid_names_the_line(old, new, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        inline(tmp_path, INLINE.replace(old, new))


def german(text):
    return text.replace(",", ";").replace(".", ",").replace("true", "WAHR")


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8-sig"),
        (lambda text: text.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (german, "cp1252"),
        (lambda text: "sep=;\n" + german(text), "utf-8"),
        (lambda text: "Elm Street, as surveyed\n\n" + text.replace("\n", "\n,,\n\n"), "utf-8"),
        (lambda text: re.sub("^.*", lambda head: head[0].upper().replace("_", " "), text), "utf-8"),
        (lambda text: text.replace(",", " , "), "utf-8"),
        (lambda text: unicodedata.normalize("NFD", text) if "r_ohm" in text else text, "utf-8"),
    ],
)
def test_tables_as_people_save_them_equal_the_inline_grid(change, encoding, tmp_path):
    assert load(tables(tmp_path, change, encoding)) == inline(tmp_path)


def test_other_headings_and_units(tmp_path):
    folder = tables(
        tmp_path,
        buses="Bus,Name,Vn (V),Type,Vm [p.u.],x\nmv,Works,20000,Slack,1.02,3\n"
        + "".join(f"{bus},,400,PQ,1,4\n" for bus in ("Müller", "b", "c", "d")),
        lines="From Bus,To Bus,Length (m),R (Ω/km),X (Ohm/km),C (uF/km),Status\n"
        "Müller,b,250,0.104,0.04,,1\nb,c,1000,0.125,0.02,0.9,1\nMüller,c,1000,0.5,0.1,,0\n",
        loads="Node,P [MW],Q (var),Owner\nb,0.03125,5000,school\nd,0.01225,0,farm\n",
        sun="time_s,sun\n0,1\n",
    )
    grid = load(folder)
    np.testing.assert_allclose(solve(grid).bus_voltage_pu, solve(inline(tmp_path)).bus_voltage_pu)
    assert "loads.csv: columns that are not used: Owner" in grid.notes


def test_phases_and_an_open_switch(tmp_path):
    loads = "bus,p_kw,phase\nb,1,L2\nb,1,ABC\nd,3,C\n"
    grid = load(tables(tmp_path, loads=loads, switches="from,to,closed\nc,d,open\n"))
    assert [item.phase for item in grid.loads] == ["b", None, "c"]
    assert grid.notes == ("island: no source reaches bus d; 3 kW of load there is not supplied",)


@pytest.mark.parametrize(
    ("table", "text", "expected"),
    [
        ("loads", "Title\n\nbus,p_kw\nb,1\n\nz,2\n", "loads.csv: row 6: bus: the grid has no bus"),
        (
            "loads",
            "bus,P (hp)\nb,1\n",
            "row 1: column 'P (hp)': has no known unit; give it as p_kw",
        ),
        ("loads", "bus,p\nb,1\n", "column 'p': has no known unit"),
        ("loads", "bus,p_kw,p_mw\nb,1,1\n", "gives the same as 'p_kw'"),
        ("loads", "bus,p_kw,cos_phi\nb,1,0.9\n", "column 'cos_phi': is not supported"),
        ("loads", "bus,p_kw,in_servce\nb,1,0\n", "did you mean 'in_service'"),
        ("loads", "bus,p_kw,q_kvar\nb,1,#N/A\n", "row 2: column 'q_kvar': got '#N/A'"),
        ("loads", "bus;p_kw\nb;1.250\n", "row 2: column 'p_kw': '1.250' may be a decimal or"),
        ("loads", "bus,p_kw\nb,\nc,1\n", "row 2: 'p_kw' is missing"),
        ("loads", "bus,p_kw,phase\nb,1,ab\n", "row 2: column 'phase': 'ab' is not known"),
        ("loads", "bus,p_kw\n" + "b,1\n" * 100_001, "past the limit of 100,000 rows"),
        ("buses", "name,kv,source,v_pu\nb,1,,\nmv,20,1,9\n", "buses.csv: row 3: voltage_pu: must"),
        ("storage", "bus,p_kw\nb,1\n", "storage.csv: this table is not supported"),
        ("sources", "bus\nmv\n", "buses.csv: row 2: marks a source, and so does sources.csv"),
    ],
    ids=range(14),
)
def test_a_wrong_table_names_the_row(table, text, expected, tmp_path):
    assert expected in refusal(tables(tmp_path, **{table: text}))


def test_what_is_no_grid(tmp_path):
    (tmp_path / "net.p").touch()
    assert "a pickle can run code" in refusal(tmp_path / "net.p")
    assert "has no lines.csv" in refusal(tmp_path)
    assert "there is no file" in refusal("feeder.json")
    assert "did you mean 'baran-wu-33'" in refusal("baran-wu")
    many = {"nominal_voltage_v": 400, "buses": list(range(20_001))}
    assert "20,001 buses is past the limit of 20,000" in refusal(many)


def test_the_examples_in_the_manual(tmp_path):
    manual = (ROOT / "docs" / "study/grids.md").read_text(encoding="utf-8")
    typed = inline(tmp_path, re.search(r"```yaml\n(grid:\n.*?)```", manual, re.DOTALL)[1])
    for name, text in re.findall(r"`street/(\w+\.csv)`\n+```csv\n(.*?)```", manual, re.DOTALL):
        (tmp_path / name).write_text(text)
    for grid in (typed, load(tmp_path)):
        assert 0.9 < solve(grid).voltage_min_pu < 1
        assert not grid.notes
