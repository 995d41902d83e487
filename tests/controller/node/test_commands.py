import math

import pytest

from protocols.device import RELEASED
from tests.controller.node.rig import Rig, command


@pytest.fixture
def rig():
    rig = Rig(commands=True)
    rig.step(cycles=30)
    return rig


def test_a_setpoint_is_answered_ramped_held_and_ended(rig):
    first = rig.step(command(id="a", action="set", p_w=3000, q_var=4000, hold_s=10))
    assert (first.results[0].id, first.results[0].ok, rig.mode) == ("a", True, "manual")
    assert first.setpoint.q_var == pytest.approx(-2200 + 2500, abs=1)
    held = rig.step(cycles=9).setpoint
    assert (held.p_limit_w, held.q_var, rig.mode) == (3000, 4000, "manual")
    rig.step()
    assert rig.mode == "active"
    assert rig.step(cycles=30).setpoint.p_limit_w is None


def test_the_gate_limits_an_operator_too():
    rig = Rig(commands=True, limits={"q_max_kvar": 3})
    rig.step()
    rig.step(command(id="a", action="set", q_var=1e9))
    assert rig.step(cycles=10).setpoint.q_var == 3000


@pytest.mark.parametrize("keys", [{}, {"commands": True, "read_only": True}])
def test_commands_are_refused_unless_they_are_switched_on(keys):
    rig = Rig(**keys)
    rig.step()
    result = rig.step(command(id="a", action="pause")).results[0]
    assert (result.id, result.ok, rig.mode) == ("a", False, "active")


def test_a_repeated_id_acts_once_and_is_answered_again(rig):
    order = command(id="a", action="set", q_var=0, hold_s=5)
    rig.step(order, cycles=8)
    assert rig.mode == "active"
    assert [result.ok for result in rig.results] == [True] * 8


def test_a_retained_command_is_never_obeyed(rig):
    result = rig.step(command(id="a", action="pause", retained=True)).results[0]
    assert (result.ok, rig.mode) == (False, "active")
    assert "retained" in result.reason


@pytest.mark.parametrize(
    "keys",
    [
        {"action": "explode"},
        {"action": "set"},
        {"action": "set", "q_vars": 1},
        {"action": "set", "q_var": "1"},
        {"action": "set", "q_var": 1, "hold_s": -1},
        {"action": "set", "q_var": 1, "hold_s": 1e9},
        {"action": "set", "voltage_v": 230},
        {"action": "pause", "q_var": 1},
    ],
)
def test_a_wrong_command_is_refused_under_its_own_id(rig, keys):
    result = rig.step(command(id="a", **keys)).results[0]
    assert (result.id, result.ok, rig.mode) == ("a", False, "active")


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_value_that_is_not_finite_is_refused_under_its_own_id(rig, value):
    result = rig.step(command(id="a", action="set", q_var=value)).results[0]
    assert (result.id, result.ok, rig.mode) == ("a", False, "active")


def test_pause_lets_the_device_go_until_resume(rig):
    rig.step(command(id="a", action="pause"))
    assert (rig.step(cycles=500).setpoint, rig.mode) == (RELEASED, "paused")
    assert not rig.step(command(id="b", action="set", q_var=1)).results[0].ok
    rig.step(command(id="c", action="resume"))
    assert rig.mode == "active"


def test_release_ends_a_manual_setpoint_early(rig):
    rig.step(command(id="a", action="set", q_var=0))
    rig.step(command(id="b", action="release"))
    assert rig.modes == ["active", "manual", "active"]
