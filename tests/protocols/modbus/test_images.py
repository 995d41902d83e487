"""Register images of real devices, decoded by others. Raw words here are worked out by hand."""

import json

import msgspec
import pytest

from controller.config import load_node
from protocols.modbus.config import DeviceConfig
from testkit.support import until
from tests.protocols.modbus.rig import ImageUnit, cli, cycles, running_daemon, serving, write_node
from voltmesh.commissioning.survey import describe, survey

BOTH = ["p_limit", "q"]
# The profile to name, the rating, the controls, those with a timer, and the nominal voltage.
IMAGES = {
    "dersec_emulated_7xx": ("sunspec", 10_000, ["p_limit", "p_set", "q"], True, 277),
    "eastron_sdm230": ("eastron-sdm230", None, [], False, None),
    "eastron_sdm630": ("eastron-sdm630", None, [], False, None),
    "fimer_pvs": ("sunspec", 185_000, BOTH, True, 462),
    "pysunspec2_device_1547": ("sunspec", 11_000, ["q"], False, 230),
    "sma_sb36_2023": ("sunspec", 3680, BOTH, False, 230),
    "sma_sb36_2025_day": ("sunspec", 3680, BOTH, False, 230),
    "sma_sb36_2025_night": ("sunspec", 3680, BOTH, False, 230),
    "solaredge_se25k_night": ("sunspec", None, [], False, 230),
}


@pytest.mark.parametrize("name", IMAGES)
async def test_probe_agrees_with_the_image(name, tmp_path):
    profile, rating_va, controls, timed, nominal_v = IMAGES[name]
    image = ImageUnit.load(name)
    async with serving(image) as server:
        surveyed = await survey(DeviceConfig(server.url, image.unit, profile))
    found, expected = json.loads(msgspec.json.encode(surveyed)), image.expected
    for key in ("manufacturer", "model", "version", "serial"):
        assert found[key] == expected.get(key)
    assert found["models"] == [model["id"] for model in expected["model_chain"]]
    for key, theirs in (("p_w", "W"), ("q_var", "VAr"), ("frequency_hz", "Hz")):
        assert found[key] == pytest.approx(expected[theirs], abs=5e-4)
    assert found["phase_voltages_v"] == pytest.approx(expected["phase_voltages"], abs=5e-4)
    assert (found["rating_va"], found["controls"]) == (rating_va, controls)
    assert found["timed_controls"] == (controls if timed else [])
    assert (found["state"] == "asleep") == name.endswith("night")
    assert found["soc_pct"] is None
    assert not image.written
    assert expected["model"] in describe(surveyed)
    if nominal_v:
        (tmp_path / "node.yaml").write_text(found["node_file"])
        node = load_node(tmp_path / "node.yaml")
        assert (node.device.unit, node.nominal_voltage_v) == (image.unit, nominal_v)
        assert node.read_only


async def test_a_sleeping_sma_gives_null_on_the_command_line():
    async with serving(ImageUnit.load("sma_sb36_2025_night")) as server:
        result = await cli("probe", server.url, "--unit", 126, "--json")
    found = json.loads(result.stdout)
    assert (found["p_w"], found["q_var"], found["frequency_hz"]) == (None, None, None)
    assert found["phase_voltages_v"] == [None] * 3
    assert (found["profile"], found["q_inject_max_var"]) == ("sma", None)


def absorbing(share):
    return {"kind": "volt-var", "response_s": 0, "curve": [[0.5, -share], [1.5, -share]]}


@pytest.mark.parametrize(
    ("name", "nominal_v", "steering", "switch"),
    [
        # Model 123 at 40343: -25.00 % of WMax. The mode is 1 already.
        ("sma_sb36_2025_day", 230, {40358: 0x10000 - 2500, 40364: 1, 40365: 1}, 40365),
        # Model 123 at 40228: -25.0 % of WMax, a timer of 30 s, mode 1.
        ("fimer_pvs", 462, {40243: 0x10000 - 250, 40247: 30, 40249: 1, 40250: 1}, 40250),
        # Model 704 at 40296: -2500.0 var in 32 bits, mode 4, a 32-bit timer of 30 s.
        (
            "dersec_emulated_7xx",
            277,
            {40334: 0xFFFF, 40335: 0x10000 - 25_000, 40332: 4, 40341: 0, 40342: 30, 40331: 1},
            40331,
        ),
    ],
)
async def test_the_daemon_puts_q_in_the_right_registers(
    name, nominal_v, steering, switch, tmp_path
):
    image = ImageUnit.load(name)
    before = dict(image.words)
    device = {"unit": image.unit, "nominal_voltage_v": nominal_v}
    async with serving(image) as server:
        node = write_node(tmp_path, server.url, device=device, law=absorbing(0.25))
        async with running_daemon(node) as daemon:
            await until(lambda: steering.items() <= image.words.items())
            await cycles(daemon, 3)
            assert daemon.core.standing.mode == "active"
    assert image.words[switch] == 0
    changed = {address for address, word in image.words.items() if before[address] != word}
    # Setpoints stay behind, switched off. Near the rating circle the gate limited P as well.
    setpoints = {40348, 40358, 40243, 40311, 40334, 40335}
    assert changed <= setpoints
    if name.startswith("sma"):
        assert [write for write in image.written if write[0] in (40352, 40364, 40365)] == [
            (40365, [1]),
            (40365, [0]),
        ]
        assert (image.words[40348], image.words[40358]) == (10_000, 0)


async def test_an_sma_that_refuses_to_show_its_setpoints_is_steered(tmp_path):
    image = ImageUnit.load("sma_sb36_2023")
    image.unreadable = {40348, 40358}
    async with serving(image) as server:
        node = write_node(tmp_path, server.url, device={"unit": 126}, law=absorbing(0.1))
        async with running_daemon(node):
            await until(lambda: image.words[40358] == 0x10000 - 1000)


async def test_an_sma_wakes_with_its_daytime_ratings(tmp_path):
    image, day = ImageUnit.load("sma_sb36_2025_night"), ImageUnit.load("sma_sb36_2025_day")
    async with serving(image) as server:
        node = write_node(tmp_path, server.url, device={"unit": 126}, law=absorbing(0.1))
        async with running_daemon(node) as daemon:
            await cycles(daemon, 10)
            assert [event.name for event in daemon.events] == ["asleep"]
            assert not image.written
            image.words.update(day.words)
            await until(lambda: image.words[40358] == 0x10000 - 1000)
            assert daemon.device.info.ratings.q_inject_max_var == 1840
