"""The importer against the library that the files come from."""

import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from power_grid_model import PowerGridModel, TapChangingStrategy
from power_grid_model.utils import json_deserialize, json_serialize

from protocols.errors import VoltmeshError
from tests.simulator.grid.support import load, refusal, solve
from tests.simulator.plant.rig import plant_of

CLOSED = {"from_status": 1, "to_status": 1}
CABLE = {"r1": 0.05, "x1": 0.02, "c1": 2e-5, "tan1": 0.01, "i_n": 200, **CLOSED}
CABLE |= {"r0": 0.15, "x0": 0.09, "c0": 1e-5, "tan0": 0}
TAPS = {"tap_pos": 2, "tap_min": 5, "tap_max": -5, "tap_nom": 0}
VOLTS = {1: 110e3, 2: 20e3, 3: 10e3, 4: 400, 5: 400, 6: 400, 7: 400}
POWER = {"status": 1, "p_specified": 2e4, "q_specified": 5e3}
DATA = {
    "node": [{"id": node, "u_rated": volts} for node, volts in VOLTS.items()],
    "source": [{"id": 10, "node": 1, "status": 1, "u_ref": 1.02, "sk": 1e9, "rx_ratio": 0.2}],
    "three_winding_transformer": [
        {"id": 11, "node_1": 1, "node_2": 2, "node_3": 3, "u1": 112e3, "u2": 21e3, "u3": 10.2e3}
        | {"status_1": 1, "status_2": 1, "status_3": 1, "sn_1": 6e7, "sn_2": 5e7, "sn_3": 1e7}
        | {"uk_12": 0.09, "uk_13": 0.06, "uk_23": 0.05, "pk_12": 2e5, "pk_13": 5e4, "pk_23": 4e4}
        | {"i0": 0.01, "p0": 5e4, "winding_1": 1, "winding_2": 1, "winding_3": 2, "clock_12": 0}
        | {"clock_13": 5, "tap_side": 1, "tap_size": 200, "uk_12_min": 0.1, **TAPS}
    ],
    "transformer": [
        {"id": 12, "from_node": 2, "to_node": 4, "u1": 20e3, "u2": 410, "sn": 2.5e5, "uk": 0.04}
        | {"pk": 3e3, "i0": 0.004, "p0": 500, "winding_from": 2, "winding_to": 1, "clock": 5}
        | {
            "tap_side": 0,
            "tap_size": 300,
            "uk_min": 0.045,
            "r_grounding_to": 0.01,
            **TAPS,
            **CLOSED,
        }
    ],
    "line": [
        {"id": 13, "from_node": 4, "to_node": 5, **CABLE},
        {"id": 14, "from_node": 4, "to_node": 7, **CABLE, "to_status": 0},
    ],
    "link": [{"id": 15, "from_node": 5, "to_node": 6, **CLOSED}],
    "shunt": [{"id": 16, "node": 5, "status": 1, "g1": 0.001, "b1": 0.02, "g0": 0.001, "b0": 0.02}],
    "sym_load": [
        *({"id": 20 + kind, "node": 6, "type": kind, **POWER} for kind in range(3)),
        {"id": 23, "node": 3, "type": 0, **POWER, "p_specified": 8e6},
        {"id": 24, "node": 5, "type": 0, **POWER, "status": 0},
    ],
    "sym_gen": [{"id": 25 + kind, "node": 5, "type": kind, **POWER} for kind in range(2)],
    "sym_voltage_sensor": [{"id": 30, "measured_object": 5, "u_sigma": 1, "u_measured": 400}],
}
ONE_PHASE = {"p_specified": [9e3, 0, 2e3], "q_specified": [1e3, 0, 0]}
UNBALANCED = {"asym_load": [{"id": 40, "node": 6, "status": 1, "type": 0, **ONE_PHASE}]}


def written(data, folder, **header):
    top = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}
    (folder / "input.json").write_text(json.dumps(top | header))
    return folder / "input.json"


def theirs(path, **options):
    return PowerGridModel(json_deserialize(path.read_text())).calculate_power_flow(
        error_tolerance=1e-7, **options
    )


@pytest.mark.parametrize("more", [{}, UNBALANCED], ids=["balanced", "unbalanced"])
def test_voltages_and_loading(more, tmp_path):
    path = written(DATA | more, tmp_path)
    ours, output = solve(load(path)), theirs(path, symmetric=not more)
    voltages_pu = ours.phase_voltages_pu if more else ours.bus_voltage_pu
    np.testing.assert_allclose(np.nan_to_num(voltages_pu[:7]), output["node"]["u_pu"], atol=1e-6)
    assert ours.loading_pct[:2] == pytest.approx(100 * output["line"]["loading"], abs=1e-3)


def test_the_compact_and_the_first_format_give_the_same_grid(tmp_path):
    path = written(DATA | UNBALANCED, tmp_path)
    plain = load(path)
    path.write_text(json_serialize(json_deserialize(path.read_text()), use_compact_list=True))
    assert load(path) == plain
    path.write_text(json.dumps(DATA | UNBALANCED))
    assert load(path) == plain


def test_a_tap_regulator_ends_where_the_librarys_does(tmp_path):
    control = {"id": 50, "regulated_object": 12, "status": 1, "control_side": 1}
    data = DATA | {"transformer_tap_regulator": [control | {"u_set": 404, "u_band": 7}]}
    path = written(data, tmp_path)
    output = theirs(path, tap_changing_strategy=TapChangingStrategy.any_valid_tap)
    [position] = output["transformer_tap_regulator"]["tap_pos"]
    assert plant_of({"grid": str(path)}).tap_positions == {"12": position} != {"12": 2}


def test_what_is_no_grid_is_named(tmp_path):
    assert "'sym_output' data" in refusal(written(DATA, tmp_path, type="sym_output"))
    assert "asym_line 60" in refusal(
        written(DATA | {"asym_line": [{"id": 60, **CLOSED}]}, tmp_path)
    )
    assert "used twice" in refusal(written(DATA | {"fault": [{"id": 1}]}, tmp_path))


@settings(max_examples=300)
@given(
    table=st.sampled_from(list(DATA | UNBALANCED)),
    column=st.integers(0, 40),
    value=st.sampled_from([None, 0, -1, 1, 3, 1e-300, 1e11, 1e300, 10**400, "inf", [], {}, True]),
)
def test_any_cell_gives_voltages_or_a_message(table, column, value, tmp_path):
    data = copy.deepcopy(DATA | UNBALANCED)
    row = data[table][0]
    row[list(row)[column % len(row)]] = value
    try:
        assert np.isfinite(solve(load(written(data, tmp_path))).voltage_max_pu)
    except VoltmeshError as error:
        assert any(part in str(error) for part in ("input.json", "converge", "the phases"))
