"""Every profile, served by the plant and driven by the driver."""

import re

import pytest

from protocols.device import RELEASED, Ratings, Setpoint
from protocols.errors import InputError
from protocols.modbus.config import DeviceConfig
from protocols.modbus.profile import built_in_profiles, load_profile
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from testkit.support import ROOT
from tests.protocols.modbus.rig import FakeMachine, ImageUnit, driving


@pytest.mark.parametrize("name", built_in_profiles())
async def test_profile_round_trip(name):
    """With the battery left out. test_hybrids.py works that."""
    profile = load_profile(name)
    assert profile.source
    assert profile.unconfirmed
    assert profile.verified
    machine = FakeMachine(profile.kind)
    machine.idle_var = 120.0
    unit = Unit(machine, name, faults=Faults(refuses_partial_writes=True))
    options = {"fallback_ratings": Ratings(10_000)}
    async with driving(unit, profile=name, options=options) as driver:
        await driver.connect()
        seen = await driver.read()
        assert driver.info.kind == profile.kind
        assert seen.phase_voltages_v[0] == pytest.approx(230, abs=0.05)
        assert seen.p_w == pytest.approx(5000, abs=15)
        assert seen.q_var == (120 if driver.info.reads_q else None)
        controls = [c for c in machine.info.controls if c in profile.controls or profile.sunspec]
        assert set(controls) <= set(driver.info.controls)
        values = {"p_limit": 3000, "q": -1500, "voltage": 231.25}
        asked = Setpoint(*(values[c] if c in controls else None for c in RELEASED.by_control()))
        await driver.write(asked)
        for control, value in asked.by_control().items():
            assert machine.held(control) == (value and pytest.approx(value))
        await driver.release()
        assert all(machine.held(control) is None for control in RELEASED.by_control())


@pytest.mark.parametrize("family", ["1xx", "7xx"])
@pytest.mark.parametrize("rating_va", [2e3, 3680, 33e3, 9e5, 1e7])
async def test_scale_factors_fit_the_size(family, rating_va):
    machine = FakeMachine(rating_va=rating_va, storage=True)
    machine.volts, machine.available_w = 231.27, 0.0
    async with driving(Unit(machine, family=family)) as driver:
        await driver.read()
        assert driver.info.ratings == machine.info.ratings
        assert driver.info.timed_controls == ("p_limit", "p_set", "q")
        await driver.write(Setpoint(p_set_w=-0.4321 * rating_va, q_var=0.1234 * rating_va))
        seen = await driver.read()
    assert seen.phase_voltages_v == (231.27,) * 3
    assert seen.p_w == pytest.approx(-0.4321 * rating_va, abs=2e-4 * rating_va)
    assert seen.q_var == pytest.approx(0.1234 * rating_va, abs=2e-4 * rating_va)
    assert seen.soc_pct == 61.5


def memory(*ranges):
    return {address: 0 for span in ranges for address in span}


async def test_huawei_words():
    """The words are worked out by hand from the published map."""
    words = memory(range(32_066, 32_090), range(30_073, 30_083), range(40_122, 40_128))
    words |= {32_066: 2315, 32_081: 4200, 32_082: 0xFFFF, 32_083: 0xFF9C, 32_085: 5001}
    words |= {30_076: 5000, 30_078: 5500, 30_080: 3300, 30_081: 0xFFFF, 30_082: 0x10000 - 3300}
    image = ImageUnit(words | {40_125: 1000})
    async with driving(image, profile="huawei-sun2000") as driver:
        await driver.connect()
        seen = await driver.read()
        await driver.write(Setpoint(p_limit_w=2500, q_var=-1100))
    assert (seen.phase_voltages_v, seen.p_w, seen.q_var) == ((231.5,), 4200, -100)
    assert driver.info.ratings.q_absorb_max_var == 3300
    assert image.written == [(40_125, [500]), (40_123, [0x10000 - 200])]


@pytest.fixture
def example(tmp_path):
    """The profile that the manual gives."""
    text = re.search(
        r"```yaml\n(.*?)```", (ROOT / "docs/reference/profiles.md").read_text(), re.DOTALL
    )[1]
    (path := tmp_path / "acme.yaml").write_text(text)
    return path


async def test_a_user_adds_a_device_with_one_file(example):
    words = memory(range(100, 112), range(200, 204))
    words |= {100: 2304, 102: 0x1170, 103: 1, 104: 0xFE0C, 105: 0xFFFF, 107: 1, 110: 800}
    image = ImageUnit(words)
    async with driving(image, profile=str(example)) as driver:
        seen = await driver.read()
        await driver.write(Setpoint(q_var=-8000))
    assert (seen.phase_voltages_v, seen.p_w, seen.q_var) == ((230.4,), 70_000, 500)
    assert image.written == [(202, [30]), (200, [100]), (201, [1])]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("p_w:", "pw:", r"acme.yaml:\d+: .*did you mean 'p_w'"),
        ("type: i32}", "type: int32}", r"acme.yaml:\d+: measurements.p_w.type"),
        ("address: 200, type: i16", "address: 200, type: u16", "'q' is signed"),
        ("address: 102,", "address: 65535,", "runs past the last register"),
        ("address: 200,", "address: 200, flash: true,", "would wear this flash out"),
        ("address: 200,", "address: 200, table: input,", "cannot be written"),
        ("address: 201}", "address: 200}", "overlaps"),
        ("format: 1", "format: 2", "upgrade"),
    ],
)
def test_a_wrong_profile_is_refused(example, old, new, message):
    example.write_text(example.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_profile(str(example))


BARE = """\
format: 1
kind: inverter
measurements: {phase_voltages_v: [{address: 0, scale: 0.1}], p_w: {address: 1, type: i16}}
ratings: {rating_va: 10000}
controls: {%s}
"""
SIGN = "direction: {address: 9, positive: 1, negative: 2}"


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ("q: {value: {address: 5, type: i16}, acts_on: battery}", "only for p_set"),
        ("p_limit: {value: {address: 5}, acts_on: grid}", "needs the reading 'grid_w'"),
        (f"p_set: {{value: {{address: 5}}, acts_on: battery, {SIGN}}}", "nothing releases"),
        (
            "p_set: {value: {address: 5, type: i16}, negative_value: {address: 6}}",
            "add 'direction'",
        ),
        ("q: {value: {address: 5}, direction: {address: 9, positive: 1, negative: 1}}", "differ"),
        (f"q: {{value: {{address: 9}}, {SIGN}}}", "overlaps"),
        ("q: {value: {address: 5, type: i16}, lowest_power_factor: 80}", "lowest_power_factor"),
        ("q: {value: {address: 5, type: i16}, one_write: true}", "needs 'enable'"),
        ("q: {value: {address: 5, type: i16}, enable: {address: 7}, one_write: true}", "follow"),
        ("q: {value: {address: 5, type: i16}, only_when: [{address: 7}]}", "give 'one_of'"),
    ],
)
def test_a_control_that_could_do_harm_is_refused(controls, message, tmp_path):
    (path := tmp_path / "bare.yaml").write_text(BARE % controls)
    with pytest.raises(InputError, match=f"bare.yaml:5: .*{message}"):
        load_profile(str(path))


@pytest.mark.parametrize(
    ("value", "written"),
    [
        ("type: i16, scale: 0.001}", [(5, [0x10000 - 928]), (5, [1000])]),
        (f"scale: 0.0001}}, {SIGN}", [(5, [9285]), (9, [2]), (5, [10_000])]),
    ],
)
async def test_a_profile_can_take_q_as_a_power_factor(value, written, tmp_path):
    """-2 kvar at 5 kW."""
    control = f"q: {{lowest_power_factor: 0.8, value: {{address: 5, {value}}}"
    (path := tmp_path / "bare.yaml").write_text(BARE % control)
    image = ImageUnit({0: 2300, 1: 5000, 5: written[-1][1][0], 9: 1})
    async with driving(image, profile=str(path)) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=-2000))
        await driver.release()
    assert image.written == written


def test_the_manual_lists_every_profile_and_fault():
    manual = (ROOT / "docs/reference/devices.md").read_text()
    for name in (*built_in_profiles(), *Faults.__struct_fields__, *DeviceConfig.__struct_fields__):
        assert f"`{name}`" in manual
