"""Discovery on chains laid out word by word, and the simulated devices as others read them."""

import asyncio
import struct
from functools import partial

import pytest

from protocols.device import DeviceError, Setpoint
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from tests.protocols.modbus import judges
from tests.protocols.modbus.judges import put, scanned
from tests.protocols.modbus.rig import FakeMachine, ImageUnit, driving, serving

NONE = 0xFFFF


def model(model_id, length, points=(), fill=NONE):
    """`points` are by offset from the ID register."""
    words = [model_id, length, *[fill] * length]
    for offset, values in dict(points).items():
        values = values if isinstance(values, tuple) else (values,)
        words[offset : offset + len(values)] = [value & 0xFFFF for value in values]
    return words


def common(maker, length=66):
    return model(1, length, {2: struct.unpack(">8H", maker.encode().ljust(16, b"\0"))}, fill=0)


def chain(*models, base=40000, end=(NONE, 0)):
    words = [0x5375, 0x6E53, *(word for each in models for word in each), *end]
    return ImageUnit(dict(enumerate(words, base)))


def f32(value):
    return struct.unpack(">2H", struct.pack(">f", value))


READINGS = {10: (2301, 2302, 2303, -1), 14: (1234, 1), 16: (4999, -2), 20: (-50, 0), 38: 4}
INVERTER = model(103, 50, READINGS)
METER = model(203, 105, {8: (2311, -0x8000, -0x8000), 15: -1, 18: 700, 22: 0, 28: -9, 32: 1})
RATINGS = model(120, 26, {3: (500, 1, 600, 1), 7: 300, 10: (-300, 1)})


@pytest.mark.parametrize(
    ("image", "config"),
    [
        (chain(common("A"), INVERTER), {}),
        (chain(common("A"), INVERTER, base=50000), {}),
        (chain(common("A"), INVERTER, base=0), {}),
        (chain(common("A"), INVERTER, base=4096), {"sunspec_base": 4096}),
        (chain(common("A"), INVERTER, end=()), {}),
        (chain(common("A"), INVERTER, end=(0, 0)), {}),
        (chain(common("A", 65), model(64_001, 7), model(9, 0), INVERTER), {}),
        (chain(common("M"), METER, common("A"), INVERTER), {}),
        (chain(common("B"), model(101, 50), common("A"), INVERTER), {"sunspec_device": 2}),
    ],
)
async def test_chains(image, config):
    async with driving(image, **config) as driver:
        seen = await driver.read()
        image.reads.clear()
        await driver.read()
    assert driver.info.manufacturer == "A"
    assert seen.phase_voltages_v == (230.1, 230.2, 230.3)
    assert (seen.p_w, seen.q_var, seen.frequency_hz) == (12_340, -50, 49.99)
    assert len(image.reads) == 1  # so each value comes with its scale factor


@pytest.mark.parametrize(("maker", "sign"), [("Fronius", 1), ("SolarEdge ", -1)])
async def test_a_meter_behind_the_inverter_follows_its_maker(maker, sign):
    image = chain(common(maker, 65), INVERTER, common("WattNode", 65), METER)
    async with driving(image, options={"meter": True}) as driver:
        seen = await driver.read()
    assert (driver.info.kind, driver.info.manufacturer) == ("meter", "WattNode")
    assert (seen.phase_voltages_v, seen.p_w, seen.q_var) == ((231.1,), sign * 700, sign * -90)


async def test_an_inverter_never_passes_for_a_meter():
    async with driving(chain(common("A"), INVERTER), options={"meter": True}) as driver:
        with pytest.raises(DeviceError, match=r"no SunSpec meter model \(found: 1, 103\)"):
            await driver.read()


@pytest.mark.parametrize(
    "measuring",
    [
        model(112, 60, {16: f32(120.5) + f32(119.5), 22: f32(-800), 28: f32(25.25), 48: 4}),
        model(212, 124, {12: f32(120.5) + f32(119.5), 28: f32(-800), 44: f32(25.25)}),
    ],
)
async def test_float_models_on_two_phases(measuring):
    async with driving(chain(common("A"), measuring)) as driver:
        seen = await driver.read()
    assert (seen.phase_voltages_v, seen.p_w, seen.q_var) == ((120.5, 119.5), -800, 25.25)
    assert seen.frequency_hz is None  # all ones is a NaN


@pytest.mark.parametrize(("offset", "mode", "raw"), [(15, 1, -300), (16, 2, -500), (17, 3, -750)])
async def test_the_q_mode_is_the_one_that_the_device_has(offset, mode, raw):
    """-1500 var of 5 kW, of 3 kvar, and of the 2 kvar that are available."""
    percentages = dict.fromkeys((15, 16, 17), -0x8000) | {offset: 0}
    controls = model(123, 24, percentages | {21: 0, 22: 0, 25: -1})
    image = chain(controls, INVERTER, RATINGS, model(122, 44, {29: (200, 1)}))
    async with driving(image) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=-1500))
    assert image.written == [(40002 + offset, [raw & 0xFFFF]), (40023, [mode]), (40024, [1])]


@pytest.mark.parametrize(
    ("p_w", "out_rate", "in_rate"),
    [(3000, 2500, -2500), (1000, -2500, 10_000), (-4000, -10_000, 10_000)],
)
async def test_model_124_commands_the_battery_and_not_the_terminal(p_w, out_rate, in_rate):
    """The terminal gives 2 kW. A lower target leaves the battery free to charge harder still."""
    points = {2: 4000, 18: 0, 5: 0, 8: 615, 22: -1, 12: (10_000, 10_000), 15: 0, 25: -2}
    image = chain(model(124, 24, points), model(103, 50, READINGS | {14: (2000, 0)}), RATINGS)
    async with driving(image) as driver:
        assert (await driver.read()).soc_pct == 61.5
        before = dict(image.words)
        await driver.write(Setpoint(p_set_w=p_w))
        rates = [out_rate & 0xFFFF, in_rate & 0xFFFF]
        assert image.written == [(40017, [30]), (40014, rates), (40007, [3])]
        await driver.release()
    assert image.words == before


@pytest.mark.parametrize("rating_va", [2e3, 1e7])
async def test_pysunspec2_works_the_1xx_family(rating_va):
    machine = FakeMachine(rating_va=rating_va, storage=True)
    async with serving(Unit(machine), Unit(FakeMachine("meter"), unit=2)) as server:
        models = (await asyncio.to_thread(scanned, server.port)).models
        inverter, nameplate = models[103][0], models[120][0]
        assert (inverter.W.cvalue, inverter.PhVphC.cvalue) == (rating_va / 2, 230)
        assert (inverter.Hz.cvalue, inverter.St.value, inverter.DCW.value) == (50, 4, None)
        assert (nameplate.VARtg.cvalue, nameplate.VArRtgQ4.cvalue) == (rating_va, -rating_va)
        assert models[124][0].ChaState.cvalue == 61.5
        settings = {"VArPct_RvrtTms": 40, "VArMaxPct": -12.5, "VArPct_Mod": 2, "VArPct_Ena": 1}
        await asyncio.to_thread(put, models[123][0], **settings)
        assert machine.commands == [("q", -0.125 * rating_va, 40)]
        machine.skipped_s += 41
        await asyncio.to_thread(models[123][0].read)
        assert models[123][0].VArPct_Ena.value == 0
        meter = (await asyncio.to_thread(scanned, server.port, 2)).models[203][0]
        assert (meter.W.cvalue, meter.PhVphA.cvalue) == (5000, 230)


async def test_pysunspec2_works_the_7xx_family():
    machine = FakeMachine(storage=True)
    async with serving(Unit(machine, family="7xx")) as server:
        models = (await asyncio.to_thread(scanned, server.port)).models
        ac, controls = models[701][0], models[704][0]
        assert (ac.W.cvalue, ac.VL2.cvalue, ac.LLV.cvalue, ac.Hz.cvalue) == (5000, 230, 398.37, 50)
        assert (models[702][0].VAMaxRtg.cvalue, models[713][0].SoC.cvalue) == (10_000, 61.5)
        await asyncio.to_thread(put, controls, WSetRvrtTms=500, WSet=-1234.5, WSetEna=1)
        assert machine.commands == [("p_set", -1234.5, 500)]
        machine.skipped_s += 200
        await asyncio.to_thread(controls.read)
        assert 200 < controls.WSetRvrtRem.value <= 300


async def test_mbpoll_reads_and_writes():
    machine = FakeMachine()
    async with serving(Unit(machine, "solaredge")) as server:
        mbpoll = partial(asyncio.to_thread, judges.mbpoll, server.port)
        assert await mbpoll("-r", 40084, "-c", 2, "127.0.0.1") == (["5000", "0"], 0)
        # mbpoll's floats are low word first, as SolarEdge's are.
        assert await mbpoll("-t", "4:float", "-r", 0xF304, "127.0.0.1") == (["10000"], 0)
        await mbpoll("-t", "4:float", "-r", 0xF322, "127.0.0.1", 61.5)
        assert machine.held("p_limit") == 6150
        machine.broken = True  # no power flow: never old numbers as new
        assert await mbpoll("-r", 40084, "127.0.0.1") == ([], 1)


@pytest.mark.parametrize("phases", [1, 2, 3])
@pytest.mark.parametrize("kind", ["inverter", "meter"])
@pytest.mark.parametrize("floats", [False, True])
async def test_every_measuring_model_is_served_and_read(kind, phases, floats):
    unit = Unit(FakeMachine(kind), faults=Faults(float_models=floats), phases=phases)
    async with driving(unit) as driver:
        seen = await driver.read()
    assert driver.info.models[1] == (100 if kind == "inverter" else 200) + 10 * floats + phases
    assert (seen.phase_voltages_v, seen.p_w) == ((230,) * phases, 5000)
