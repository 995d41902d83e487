"""Each vendor map against plain memory. The words are worked out by hand from the map's sources.

The memory holds only what those sources list, which shows that a device may lack the rest.
"""

import pytest

from protocols.device import DeviceError, Ratings, Setpoint
from protocols.modbus import driver as driver_module
from tests.protocols.modbus.rig import MemoryUnit, driving, unpaced
from voltmesh.commissioning import recognise

THREE = (230.1, 231.2, 232.3)
ALL_ONES = 0xFFFF


def minus(value):
    return 0x10000 - value


def run(start, *words):
    return dict(enumerate(words, start))


def every(start, step, *words):
    return {start + step * index: word for index, word in enumerate(words)}


VOLTS = (2301, 2312, 2323)
DEYE = run(598, *VOLTS) | {609: 4998, 636: 4200, 588: 64, 590: minus(80), 625: minus(3000)}
DEYE |= {0: 5, 20: 0xD4C0, 21: 1, 143: 12_000}
HUAWEI = run(32_069, *VOLTS) | run(32_080, 0, 4200, ALL_ONES, minus(100)) | {32_085: 4998}
HUAWEI |= run(30_075, 0, 10_000, 0, 11_000, 0, 6600, ALL_ONES, minus(6600))
HUAWEI |= {32_089: 0x0200, 40_123: 0, 40_125: 1000}
LUNA = HUAWEI | run(37_758, 0, 10_000, 640) | run(37_765, 0, 800) | run(37_046, 0, 5000, 0, 5000)
LUNA |= {47_100: 0, 47_083: 0, 47_087: 0} | run(47_246, 0, 0, 0, 0, 0)
GROWATT_CONTROLS = {3: 100, 4: 255, 6: 1, 7: 0x86A0, 30_100: 0} | run(30_407, 0, 0, 0)
SOLAX_BATTERY = {9: 2, 22: 800, 28: 64}
EM24 = run(0, 2301, 0, 2312, 0, 2323, 0) | run(40, minus(42_000), ALL_ONES) | run(44, 1000, 0)
SUNGROW = run(5018, *VOLTS) | run(5032, minus(100), ALL_ONES) | {5000: 100}

# The profile, the unit id, the holding and input registers, and the reading that they stand for.
DEVICES = {
    "deye": ("deye", 1, DEYE, {}, (THREE, 4200, None, 49.98, 64, -80)),
    "deye, high voltage": ("deye", 1, DEYE | {0: 6}, {}, (THREE, 4200, None, 49.98, 64, -800)),
    "deye, 50 kW": (
        "deye",
        1,
        DEYE | {20: 0xA120, 21: 7, 636: 0xAFC8} | run(633, 15_000, 15_000, 15_000),
        {},
        (THREE, 45_000, None, 49.98, 64, -80),
    ),
    "deye-1p": (
        "deye-1p",
        1,
        {150: 2301, 175: 4200, 79: 4998, 184: 64, 190: minus(800), 172: minus(3000)}
        | {16: 50_000, 17: 0, 245: 5000},
        {},
        ((230.1,), 4200, None, 49.98, 64, -800),
    ),
    "goodwe-et": (
        "goodwe-et",
        247,
        every(35_121, 5, *VOLTS)
        | {35_123: 4998, 37_007: 64, 35_001: 10_000, 47_511: 1, 47_512: 0}
        | run(35_137, 0, 4200)
        | run(35_141, ALL_ONES, minus(100))
        | run(35_182, ALL_ONES, minus(800)),
        {},
        (THREE, 4200, -100, 49.98, 64, -800),
    ),
    "goodwe-dt": (
        "goodwe-dt",
        127,
        run(30_118, *VOLTS) | {30_124: 4998} | run(30_127, 1, 4464) | run(30_135, 0, 100),
        {},
        (THREE, 70_000, 100, 49.98, None, None),
    ),
    "growatt-tlx": (
        "growatt-tlx",
        1,
        GROWATT_CONTROLS,
        run(3021, 0, 1000, 0, 42_000, 4998)
        | every(3026, 4, *VOLTS)
        | {3171: 64}
        | run(3178, 0, 0, 0, 8000),
        (THREE, 4200, 100, 49.98, 64, -800),
    ),
    "growatt-sph": (
        "growatt-sph",
        1,
        GROWATT_CONTROLS,
        run(35, 0, 42_000, 4998) | every(38, 4, *VOLTS) | {1014: 64} | run(1009, 0, 0, 0, 8000),
        (THREE, 4200, None, 49.98, 64, -800),
    ),
    "solis-hybrid": (
        "solis-hybrid",
        1,
        {43_129: 0, 43_135: 0, 43_136: 0},
        run(33_073, *VOLTS)
        | run(33_079, 0, 4200, ALL_ONES, minus(100))
        | {33_094: 4998, 33_139: 64, 33_135: 0, 33_149: 0, 33_150: 800},
        (THREE, 4200, -100, 49.98, 64, -800),
    ),
    "solax-hybrid": (
        "solax-hybrid",
        1,
        {},
        every(106, 4, *VOLTS) | every(108, 4, 1300, 1400, 1500) | {109: 4998} | SOLAX_BATTERY,
        (THREE, 4200, None, 49.98, 64, -800),
    ),
    "solax-hybrid, single-phase": (
        "solax-hybrid",
        1,
        {},
        {0: 2301, 2: 4200, 7: 4998} | SOLAX_BATTERY,
        ((230.1,), 4200, None, 49.98, 64, -800),
    ),
    "victron-gx": (
        "victron-gx",
        227,
        {2700: 50, 2716: 0, 2717: 0},
        run(3, *VOLTS)
        | run(12, minus(130), minus(140), minus(150))
        | run(820, minus(1000), minus(1000), minus(1000))
        | {9: 4998, 31: 3, 842: 800, 843: 64},
        (THREE, 4200, None, 49.98, 64, -800),
    ),
    "sungrow-sh": (
        "sungrow-sh",
        1,
        {13_049: 0, 13_050: 0xCC, 13_051: 0, 13_088: 0x55, 13_089: 1000},
        SUNGROW
        | run(13_033, 4200, 0)
        | run(5213, minus(800), ALL_ONES)
        | {5241: 4998, 13_022: 640},
        (THREE, 4200, -100, 49.98, 64, -800),
    ),
    "sungrow, through a WiNet-S": (
        "sungrow",
        1,
        {5006: 0x55, 5007: 1000, 5035: 0x55, 5036: 0},
        SUNGROW | run(5030, 4200, 0) | {5035: 4998, 5048: 60},
        (THREE, 4200, -100, 49.98, None, None),
    ),
    "huawei-sun2000": ("huawei-sun2000", 1, HUAWEI, {}, (THREE, 4200, -100, 49.98, None, None)),
    "huawei-luna": ("huawei-luna", 1, LUNA, {}, (THREE, 4200, -100, 49.98, 64, -800)),
    "em24": ("em24", 1, {}, EM24 | {51: 499}, (THREE, -4200, 100, 49.9, None, None)),
    "em24, RS-485": (
        "em24",
        1,
        {},
        EM24 | {51: 990, 55: 499},
        (THREE, -4200, 100, 49.9, None, None),
    ),
    "shelly-pro-3em": (
        "shelly-pro-3em",
        1,
        {},
        every(1020, 20, 0, 0, 0x8000)
        | every(1021, 20, 0x4366, 0x4367, 0x4368)
        | run(1013, 0x4000, 0xC583)
        | run(1033, 0, 0x4248),
        ((230, 231, 232.5), -4200, None, 50, None, None),
    ),
}
OPTIONS = {"fallback_ratings": Ratings(10_000, charge_max_w=5000)}


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(driver_module, "pacing_for", unpaced)


def memory_of(case, fill=None):
    name, unit, holding, inputs, _ = DEVICES[case]
    return name, MemoryUnit(name, unit, holding, inputs, fill)


@pytest.mark.parametrize("fill", [None, 0])
@pytest.mark.parametrize("case", DEVICES)
async def test_readings(case, fill):
    name, memory = memory_of(case, fill)
    async with driving(memory, profile=name) as driver:
        seen = await driver.read()
    volts, *others = DEVICES[case][-1]
    assert seen.phase_voltages_v == pytest.approx(volts)
    found = [seen.p_w, seen.q_var, seen.frequency_hz, seen.soc_pct, seen.battery_w]
    assert found == pytest.approx(others)
    assert not (seen.asleep or seen.tripped or memory.written)


async def test_a_growatt_without_a_battery_is_a_string_inverter():
    name, memory = memory_of("growatt-tlx")
    memory.inputs[3171] = 0
    async with driving(memory, profile=name, options=OPTIONS) as driver:
        assert (await driver.read()).soc_pct is None
    assert driver.info.controls == ("p_limit", "q")


async def test_a_stored_switch_that_reads_as_missing_is_never_written():
    name, memory = memory_of("sungrow-sh")
    memory.words |= {13_088: ALL_ONES, 13_089: ALL_ONES}
    async with driving(memory, profile=name, options=OPTIONS) as driver:
        await driver.read()
        await driver.write(Setpoint(3000))
    assert memory.written[:3] == [(13_051, [2000]), (13_050, [0xAA]), (13_049, [2])]


@pytest.mark.parametrize("case", ["growatt-tlx", "growatt-sph"])
@pytest.mark.parametrize(("mode", "has_q"), [(0, True), (6, False)])
async def test_a_growatt_s_own_q_curve_is_left_alone(case, mode, has_q):
    name, memory = memory_of(case)
    memory.words[89] = mode
    async with driving(memory, profile=name, options=OPTIONS) as driver:
        await driver.read()
    assert ("q" in driver.info.controls) == has_q


async def test_a_device_that_lacks_the_profile_s_p_is_refused():
    async with driving(memory_of("sungrow-sh")[1], profile="sungrow") as driver:
        with pytest.raises(DeviceError, match="does not have the register for P"):
            await driver.read()


# Each terminal gives 4,200 W. Its battery charges 800 W of 5 kW of sun, and its house uses 1,200 W.
LESS, MORE = Setpoint(p_set_w=3000), Setpoint(p_set_w=6000)
GROWATT_WRITES = [
    (Setpoint(3000, None, -2000), [(3, [30]), (4, [minus(20)])], [(3, [100]), (4, [255])]),
    (
        LESS,
        [(3, [32]), (30_408, [1]), (30_100, [1]), (30_409, [40]), (30_407, [1])],
        [(3, [100]), (30_407, [0]), (30_100, [0]), (30_408, [0])],
    ),
]
WRITES = [
    ("deye", Setpoint(3000), [(143, [1800])], [(143, [12_000])]),
    ("deye, high voltage", Setpoint(3000), [(143, [180])], [(143, [12_000])]),
    ("deye-1p", Setpoint(3000), [(245, [1800])], [(245, [5000])]),
    ("goodwe-et", LESS, [(47_512, [2000]), (47_511, [11])], [(47_511, [1]), (47_512, [0])]),
    ("goodwe-et", MORE, [(47_512, [1000]), (47_511, [12])], [(47_511, [1]), (47_512, [0])]),
    *((name, *case) for name in ("growatt-tlx", "growatt-sph") for case in GROWATT_WRITES),
    ("solis-hybrid", LESS, [(43_136, [200]), (43_135, [1])], [(43_135, [0])]),
    ("solis-hybrid", MORE, [(43_129, [100]), (43_135, [2])], [(43_135, [0])]),
    (
        "solax-hybrid",
        LESS,
        [(124, [1, 1, minus(3000), ALL_ONES, 0, 0, 30])],
        [(124, [0, 1, 0, 0, 0, 0, 30])],
    ),
    (
        "solax-hybrid",
        Setpoint(None, -1000, -500),
        [(124, [1, 1, 1000, 0, 0, 0, 30]), (124, [1, 1, 1000, 0, 500, 0, 30])],
        [(124, [0, 1, 0, 0, 0, 0, 30])],
    ),
    ("victron-gx", LESS, [(2716, [ALL_ONES, minus(1800)])], [(2716, [0, 50])]),
    (
        "sungrow-sh",
        LESS,
        [(13_089, [320]), (13_088, [0xAA]), (13_051, [2000]), (13_050, [0xAA]), (13_049, [2])],
        [(13_089, [1000]), (13_050, [0xCC]), (13_049, [0]), (13_088, [0x55])],
    ),
    (
        "huawei-luna",
        LESS,
        [(40_125, [322]), (47_083, [1]), (47_087, [1]), (47_247, [0, 2000]), (47_100, [1])],
        [(40_125, [1000]), (47_100, [0]), (47_087, [0]), (47_083, [0])],
    ),
    (
        "huawei-luna",
        MORE,
        [(40_125, [622]), (47_083, [1]), (47_087, [1]), (47_249, [0, 1000]), (47_100, [2])],
        [(40_125, [1000]), (47_100, [0]), (47_087, [0]), (47_083, [0])],
    ),
    (
        "sungrow, through a WiNet-S",
        Setpoint(3000, None, -3000),
        [(5007, [300]), (5006, [0xAA]), (5036, [minus(500)]), (5035, [0xA2])],
        [(5007, [1000]), (5036, [0]), (5035, [0x55]), (5006, [0x55])],
    ),
]


@pytest.mark.parametrize(("case", "setpoint", "taking", "releasing"), WRITES)
async def test_writes(case, setpoint, taking, releasing):
    name, memory = memory_of(case)
    async with driving(memory, profile=name, options=OPTIONS) as driver:
        await driver.read()
        await driver.write(setpoint)
        assert memory.written == taking
        await driver.release()
    assert memory.written[len(taking) :] == releasing


@pytest.mark.parametrize("fill", [None, 0])
@pytest.mark.parametrize("case", DEVICES)
async def test_probe_recognises_it_by_reads_alone(case, fill):
    name, memory = memory_of(case, fill)
    async with driving(memory) as driver:
        found = await recognise.candidates(driver.server.url)
    assert [(each.profile, each.unit) for each in found] == [(name, memory.unit)]
    assert not memory.written
