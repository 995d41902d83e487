import numpy as np
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.converter.pypower import from_ppc

from protocols.errors import VoltmeshError
from tests.simulator.grid.support import assert_matches_pandapower, load, refusal, solve

BUS = [
    [1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9],
    [2, 1, 3, 1, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    [5, 2, 2, 0.5, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    [7, 1, 4, 2, 0.1, 1.5, 1, 1, 0, 20, 1, 1.1, 0.9],
    [9, 1, 1, 0.2, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
]
GEN = [
    [1, 0, 0, 99, -99, 1.02, 10, 1, 99, 0],
    [5, 2.5, 0, 9, -9, 1.01, 10, 1, 4, 0],
    [9, 0.5, 0.1, 9, -9, 1, 10, 1, 1, 0],
    [7, 9, 0, 9, -9, 1, 10, 0, 9, 0],
]
BRANCH = [
    [1, 2, 0.002, 0.04, 0, 0, 0, 0, 0.975, 0, 1, -360, 360],
    [1, 7, 0.003, 0.06, 0, 0, 0, 0, 1.0125, 2, 1, -360, 360],
    [2, 5, 0.03, 0.04, 0.002, 0, 0, 0, 0, 0, 1, -360, 360],
    [5, 7, 0.04, 0.05, 0.003, 0, 0, 0, 0, 0, 1, -360, 360],
    [7, 9, 0.05, 0.03, 0, 0, 0, 0, 0, 0, 1, -360, 360],
    [2, 9, 0.05, 0.03, 0, 0, 0, 0, 0, 0, 0, -360, 360],
]


def case(bus=BUS, gen=GEN, branch=BRANCH):
    text = "function mpc = feeder\n%FEEDER  It's a test.\nmpc.version = '2';\nmpc.baseMVA = 10;\n"
    for name, rows in (("bus", bus), ("gen", gen), ("branch", branch)):
        body = "".join("\t" + "\t".join(map(str, row)) + ";\n" for row in rows)
        text += f"mpc.{name} = [ % a ] in a comment\n{body}];\n"
    return text


def written(text, folder, encoding="utf-8"):
    (folder / "feeder.m").write_bytes(text.encode(encoding))
    return folder / "feeder.m"


def test_a_meshed_case_with_taps_matches_pandapower(tmp_path):
    tables = {"bus": BUS, "gen": GEN, "branch": BRANCH}
    net = from_ppc({"baseMVA": 10} | {k: np.array(v, dtype=float) for k, v in tables.items()})
    grid = load(written(case(), tmp_path))
    assert_matches_pandapower(grid, solve(grid), net)
    assert [(unit.name, unit.rating_va) for unit in grid.generators] == [
        ("gen5", 4e6),
        ("gen9", 1e6),
    ]


def test_a_feeder_in_ohms_and_kilowatts_with_its_conversion(tmp_path):
    net = pn.case33bw()
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 12.66]] + [
        [item.bus + 1, 1, item.p_mw * 1e3, item.q_mvar * 1e3, 0, 0, 1, 1, 0, "25.32/2"]
        for item in net.load.itertuples()
    ]
    branch = [
        [i.from_bus + 1, i.to_bus + 1, i.r_ohm_per_km, i.x_ohm_per_km, *[0] * 6, int(i.in_service)]
        for i in net.line.itertuples()
    ]
    conversion = """
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
        volts = mpc.bus(1, BASE_KV) * 1e3; base = volts^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / base;
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [3 4]) ./ 1e3;
    """
    grid = load(written(case(bus, [[1, 0, 0, 0, 0, 1, 10, 1]], branch) + conversion, tmp_path))
    assert_matches_pandapower(grid, solve(grid), net, first_bus=1)


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-16"),
        ("a test", "Müller's", "cp1252"),
        (";\n\t", "\n", "utf-8-sig"),
        (";\n\t", "; ", "utf-8"),
        ("\t0.9", ", ... more\n0.9", "utf-8"),
        ("mpc.gen =", "%{\nmpc.bus = [1];\n%}\nmpc.bus_name = {'a%;]'; 'b'};\nmpc.gen =", "utf-8"),
        ("mpc.gen =", "mpc.gencost = [2 0 0 3 0 20 0];\nmpc.dcline = [1 2 0];\nmpc.gen =", "utf-8"),
    ],
)
def test_other_spellings_give_the_same_grid(old, new, encoding, tmp_path):
    clean = load(written(case(), tmp_path))
    assert old in case()
    assert load(written(case().replace(old, new), tmp_path, encoding)) == clean


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch made')",
        "x = eval('1')",
        "x = __import__(1)",
        "x = (1).real",
        "x = 2^3^2",
        "mpc = loadcase('other')",
        "mpc.bus(2, :) = []",
        "if 1",
        "mpc.extra = [1 2",
    ],
)
def test_any_other_statement_is_refused_with_its_line(statement, tmp_path):
    assert "feeder.m:26: cannot read" in refusal(written(case() + statement, tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("\t2\t0.5", "\t2\t0,5", ":8: 14 values, where the table's first row has 13"),
        ("\t2\t0.5", "\t2\tNaN", ":8: QD must be a finite number"),
        ("\t2\t0.5", "\t2\t0.5kW", ":8: expected a number, got '0.5kW'"),
        ("\t7\t9\t0.05", "\t7\t8\t0.05", ":23: T_BUS is 8, and there is no such bus"),
        ("\t9\t1\t1\t0.2", "\t7\t1\t1\t0.2", ":10: bus 7 is listed twice"),
        ("\t1\t3\t0", "\t1\t1\t0", "no source is in service"),
        ("mpc.baseMVA = 10;", "", "mpc.baseMVA is missing"),
        ("mpc.gen =", "mpc.dcline = [1 2 1];\nmpc.gen =", ":12: mpc.dcline is not supported"),
        ("mpc.gen =", "mpc.storage = [1 2];\nmpc.gen =", ":12: mpc.storage is not supported"),
        ("mpc.gen =", "x = 1;" * 1000 + "mpc.gen =", "past the limit of 1,000 statements"),
    ],
    ids=range(10),
)
def test_a_wrong_case_names_the_place(old, new, expected, tmp_path):
    assert expected in refusal(written(case().replace(old, new), tmp_path))


def test_an_isolated_bus_and_a_missing_voltage_are_reported(tmp_path):
    bus = [*BUS[:-1], [9, 4, 1, 0.2, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]]
    notes = "\n".join(load(written(case(bus), tmp_path)).notes)
    assert "no source reaches bus 9; 1000 kW" in notes
    assert "baseKV is 0 at bus 9" in notes


@settings(max_examples=300)
@given(at=st.integers(0, len(case())), text=st.text("[]{}();,=%'.-^/ \n019e", max_size=4))
def test_any_slip_gives_voltages_or_a_message(at, text, tmp_path):
    try:
        result = solve(load(written(case()[:at] + text + case()[at + 1 :], tmp_path)))
    except VoltmeshError as error:
        assert "feeder.m" in str(error) or "did not converge" in str(error)
    else:
        assert np.isfinite(result.voltage_max_pu)
