import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl

from protocols.errors import InputError
from simulator.plant.events import SourceStep
from testkit.scenarios import scenario_of
from tests.simulator.grid.support import assert_matches_pandapower, load, refusal, saved, solve
from tests.simulator.plant.rig import plant_of, run_to

WOUND = {"from": "mv", "to": "a", "rating_kva": 250, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4}
SETTINGS = {"setpoint_pu": 1.0, "deadband_pu": 0.02, "delay_s": 10}


def village(**transformer):
    return {
        "source": "mv",
        "transformers": [WOUND | SETTINGS | transformer],
        "lines": [{"from": "a", "to": "b", "r_ohm": 0.1, "x_ohm": 0.02}],
        "loads": [{"bus": "b", "p_kw": 50}],
    }


def substation(windings=2):
    net = pp.create_empty_network()
    hv, mv, far = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, hv, 1.0)
    if windings == 2:
        pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", name="T1")
    else:
        lv = pp.create_bus(net, 10)
        pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", name="T1")
        pp.create_load(net, lv, 20, 9)
    pp.create_line(net, mv, far, 2, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, far, 18, 9)
    return net


def with_table(net, table):
    steps = np.arange(-10, 11)
    rows = {"id_characteristic": 0, "step": steps, "angle_deg": 0.1 * steps}
    rows["voltage_ratio"] = 1 + 0.013 * steps + 2e-4 * steps**2
    for column in net[table].filter(regex="^vkr?_(.v_)?percent"):
        rows[column] = net[table][column][0] * (1 + 0.01 * steps)
    net["trafo_characteristic_table"] = pd.DataFrame(rows)
    net[table].loc[0, ["tap_dependency_table", "id_characteristic_table", "tap_pos"]] = True, 0, 3
    return net


def moves_s(plant, end_s):
    moments = []
    while plant.time_s < end_s:
        before = sum(plant.tap_operations.values())
        run_to(plant, plant.time_s + 1)
        moments += [plant.time_s] * (sum(plant.tap_operations.values()) - before)
    return moments


def test_a_tap_waits_for_its_delay_before_each_step_and_then_rests():
    plant = plant_of({"grid": village()})
    plant.apply(SourceStep(at_s=0, voltage_pu=1.045))
    assert moves_s(plant, 100) == [11, 21, 31]
    assert plant.tap_positions == {"mv-a": 3}
    assert plant.state.bus_voltage_pu[1] == pytest.approx(1, abs=0.01)


def test_short_excursions_do_not_add_up():
    plant = plant_of({"grid": village()})
    for voltage_pu in (1.03, 1.0, 1.03, 0.97, 1.03):
        plant.apply(SourceStep(at_s=0, voltage_pu=voltage_pu))
        assert moves_s(plant, plant.time_s + 8) == []


def test_a_run_starts_at_rest_and_a_tap_stops_at_its_end():
    plant = plant_of({"grid": village(tap_max=2), "source_voltage_pu": 1.08})
    assert plant.tap_positions == {"mv-a": 2} and moves_s(plant, 50) == []


@pytest.mark.parametrize("ends", [{}, {"from": "a", "to": "mv", "from_kv": 0.4, "to_kv": 20}])
def test_a_far_bus_is_held_whichever_way_the_transformer_is_written(ends):
    plant = plant_of({"grid": village(regulated_bus="b", **ends)})
    assert plant.state.bus_voltage_pu[2] == pytest.approx(1, abs=0.01)


def test_a_real_impedance_outlasts_a_move_of_the_tap():
    keys = {"grid": village(), "source_voltage_pu": 1.05, "plant": {"impedance_scale": 2}}
    plant = plant_of(keys)
    assert plant.tap_positions["mv-a"] > 0
    assert plant.flow.grid.transformers[0].x_ohm == pytest.approx(2 * 0.04 * 400**2 / 250e3)


def test_a_table_gives_what_the_inline_keys_give(tmp_path):
    (tmp_path / "transformers.csv").write_text(
        "from,to,rating_kva,from_kv,to_kv,uk_pct,Setpoint (p.u.),deadband_pu,Delay (s),tap_step_%\n"
        "mv,a,250,20,0.4,4,1,0.02,10,1.5\n"
    )
    assert load(tmp_path).transformers == load(village(tap_step_pct=1.5)).transformers


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"deadband_pu": 0.01}, "would never rest"),
        ({"setpoint_pu": None}, "needs setpoint_pu"),
        ({"tap_pct": 2}, "whole number of steps"),
        ({"tap_min": 3, "tap_max": 1}, "it has 3 to 1"),
        ({"regulated_bus": "x"}, "there is no bus 'x'"),
    ],
)
def test_wrong_settings_are_refused(keys, message):
    assert message in refusal(village(**keys))


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize(("windings", "tap_side"), [(2, "hv"), (2, "lv"), (3, "hv"), (3, "mv")])
def test_taps_follow_pandapowers_controller(windings, tap_side, table, tmp_path):
    net, kind = substation(windings), "trafo" if windings == 2 else "trafo3w"
    net[kind]["tap_side"] = tap_side
    net = with_table(net, kind) if table else net
    fixed = load(saved(net, tmp_path))
    assert_matches_pandapower(fixed, solve(fixed), net)

    DiscreteTapControl(net, 0, 1.0, 1.02, "lv" if windings == 2 else "mv", kind, delay_s=2)
    plant, steps = plant_of({"grid": str(saved(net, tmp_path))}), []
    for source_pu in (1.0, 1.07, 0.85):
        plant.apply(SourceStep(at_s=0, voltage_pu=source_pu))
        run_to(plant, plant.time_s + 45)
        net.ext_grid.vm_pu = source_pu
        pp.runpp(net, numba=False, run_control=True)
        steps.append(net[kind].tap_pos[0])
        assert list(plant.tap_positions.values()) == steps[-1:]
        assert_matches_pandapower(fixed, plant.state, net)
    assert sum(plant.tap_operations.values()) == np.abs(np.diff(steps)).sum() > 8


def test_a_continuous_controller_is_met_within_a_step_and_others_are_noted(tmp_path):
    net = substation()
    ContinuousTapControl(net, [0], 1.03)
    ConstControl(net, "load", "p_mw", [0])
    keys = {"grid": str(saved(net, tmp_path))}
    assert plant_of(keys).state.bus_voltage_pu[1] == pytest.approx(1.03, abs=0.0095)
    notes = "\n".join(scenario_of(keys).notes)
    assert "controller 1 (ConstControl): this controller is ignored" in notes
    assert "whole steps" in notes and "a delay of 30 s is assumed" in notes


def test_a_scenario_makes_a_transformer_regulate_or_holds_its_tap(tmp_path):
    net = substation()
    keys = {"grid": str(saved(net, tmp_path))}
    regulated = plant_of(keys | {"tap_changers": [{"transformer": "T1", "setpoint_pu": 1.03}]})
    assert regulated.state.bus_voltage_pu[1] == pytest.approx(1.03, abs=0.012)
    held = plant_of(keys | {"tap_changers": [{"position": -4}]})
    net.trafo.tap_pos = -4
    assert_matches_pandapower(held.setup.grid, held.state, net)
    for changer, message in (
        ({"position": 12}, "positions -9 to 9"),
        ({"delay_s": 5}, "add setpoint_pu"),
        ({"transformer": "T2", "position": 1}, "no transformer 'T2'"),
    ):
        with pytest.raises(InputError, match=message):
            scenario_of(keys | {"tap_changers": [changer]})


def test_an_extended_ward_and_a_shunts_table(tmp_path):
    net = substation()
    pp.create_xward(net, 2, 1, 0.5, 0.3, -0.8, r_ohm=1, x_ohm=9, vm_pu=1.02)
    pp.create_shunt(
        net, 2, -1, step=2, max_step=3, step_dependency_table=True, id_characteristic_table=0
    )
    rows = {"id_characteristic": 0, "step": [1, 2, 3], "q_mvar": [-1, -3.5, -4], "p_mw": 0.01}
    net["shunt_characteristic_table"] = pd.DataFrame(rows)
    grid = load(saved(net, tmp_path))
    assert_matches_pandapower(grid, solve(grid), net)
