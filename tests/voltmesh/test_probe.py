"""`voltmesh probe` on a device that it is told nothing about, and the images that it saves."""

import asyncio
import json
import subprocess
from pathlib import Path

import pytest

from controller.config import load_node
from protocols.device import DeviceError
from protocols.errors import InputError
from protocols.files.document import Document
from protocols.modbus.codec import encode_text
from protocols.modbus.config import DeviceConfig
from protocols.modbus.image import read_image
from simulator.devices.faults import Faults
from simulator.devices.image import ServedImage
from simulator.devices.server import Unit
from testkit.support import ROOT, running
from tests.protocols.modbus.rig import FakeHybrid, FakeMachine, MemoryUnit, cli, serving
from tests.protocols.modbus.test_sunspec import INVERTER, METER, chain, model
from tests.protocols.modbus.test_vendor_words import DEVICES, memory_of
from voltmesh.commissioning.device_table import device_table
from voltmesh.commissioning.nominal import nominal_candidates_v
from voltmesh.commissioning.recognise import survey_unknown
from voltmesh.commissioning.survey import describe, pinned, survey
from voltmesh.ports import free_ports

PINNED_IMAGES = sorted((Path(__file__).parent / "images").glob("*.json"))


async def probe(unit, save_to=None, framing="tcp"):
    async with serving(unit, framing=framing) as server:
        config = DeviceConfig(server.url, timeout_s=None if framing == "tcp" else 0.1)
        return await survey_unknown(config, None, save_to, lambda _: None)


@pytest.mark.parametrize(
    ("profile", "unit"),
    [("sma", 126), ("kostal", 71), ("eastron-sdm230", 1), ("eastron-sdm630", 1)],
)
async def test_the_usual_unit_ids_are_tried(profile, unit):
    machine = FakeMachine("meter" if unit == 1 else "inverter")
    found = await probe(Unit(machine, profile, unit=unit))
    assert (found.profile, found.unit) == (profile, unit)


async def test_a_map_is_recognised_at_unit_1_too():
    found = await probe(Unit(FakeHybrid(), "goodwe-et"))
    assert (found.profile, found.unit) == ("goodwe-et", 1)


async def test_a_map_is_recognised_on_a_serial_line():
    found = await probe(memory_of("goodwe-et")[1], framing="rtu")
    assert (found.profile, found.unit, found.battery_w) == ("goodwe-et", 247, -800)
    assert 'profile: "goodwe-et"' in found.node_file


async def test_several_candidates_are_listed():
    inputs = DEVICES["growatt-tlx"][3] | DEVICES["growatt-sph"][3]
    with pytest.raises(DeviceError, match=r"growatt-sph --unit 1 .*232.3 V.*\n.*growatt-tlx"):
        await probe(MemoryUnit("growatt-tlx", 1, {}, inputs))


@pytest.mark.parametrize("fill", [None, 0, 1, 2300, 0xFFFF])
async def test_memory_without_meaning_is_no_device(fill):
    with pytest.raises(DeviceError, match="No built-in register map fits"):
        await probe(MemoryUnit("sunspec", 1, {}, {}, fill))


@pytest.mark.parametrize(
    ("volts", "hertz", "stated_v", "expected"),
    [
        (231, 50, None, [230]),
        (244, 50, None, [220, 230, 240]),
        (244, 50, 240, [230, 240]),
        (244, 50, 230, [230]),
        (244, 50, 400, [231]),
        (244, 60, None, [220, 230, 240]),
        (222, 60, None, [208, 220, 230, 240]),
        (121, 60, None, [120]),
        (129, 60, None, [120, 127]),
        (280, 60, None, [277]),
        (30, 50, None, []),
    ],
)
def test_the_nominal_voltage(volts, hertz, stated_v, expected):
    assert nominal_candidates_v(volts, hertz, stated_v) == expected


async def test_an_ambiguous_nominal_voltage_is_left_to_the_user(tmp_path):
    machine = FakeMachine(volts=240)
    machine.volts = 244
    found = await probe(Unit(machine))
    assert "may be 230 or 240 V" in describe(found)
    (path := tmp_path / "node.yaml").write_text(found.node_file)
    with pytest.raises(InputError, match="nominal_voltage_v"):
        load_node(path)
    path.write_text(found.node_file.replace("# nominal_voltage_v: 230", "nominal_voltage_v: 230"))
    assert load_node(path).nominal_voltage_v == 230


async def test_a_standing_limit_is_shown():
    unit = Unit(FakeMachine(), "sungrow", faults=Faults(preset_registers={5006: 0xAA, 5007: 700}))
    found = await probe(unit)
    assert (found.standing.p_limit_w, unit.writes) == (7000, 0)
    assert "A standing P limit of 7,000 W (70%) is in force" in describe(found)


async def replayed(path):
    image = read_image(Document.read(path))
    async with serving(ServedImage(image)) as server:
        return image, await survey(DeviceConfig(server.url, image.unit, image.profile))


@pytest.mark.parametrize("profile", ["sunspec", "solaredge", "victron-gx", "deye", "solax-hybrid"])
async def test_a_saved_image_gives_the_same_survey(profile, tmp_path):
    unit = Unit(FakeHybrid(), profile, unit=227 if profile == "victron-gx" else 1)
    found = await probe(unit, tmp_path / "image.json")
    image, again = await replayed(tmp_path / "image.json")
    assert pinned(again) == pinned(found) == image.expected
    assert (again.serial, unit.writes) == (None, 0)


async def test_an_image_holds_no_serial_number_or_address(tmp_path):
    secret = tuple(encode_text("SECRET", 3))
    host, meter = (model(1, 66, {2: 0x4100, 34: secret, 50: secret}, fill=0) for _ in range(2))
    others = model(11, 13, {5: secret}), model(64_001, 9, {3: secret})
    others += model(160, 48, {11: secret, 31: secret}), model(714, 68, {22: secret, 47: secret})
    await probe(chain(host, *others, INVERTER, meter, METER), path := tmp_path / "image.json")
    assert str(secret[0]) not in path.read_text()
    assert not any(word in path.read_text() for word in ("SECRET", "127.0.0.1"))


@pytest.mark.parametrize("path", PINNED_IMAGES, ids=lambda path: path.stem)
async def test_a_contributed_image_still_reads_as_it_says(path):
    image, found = await replayed(path)
    assert pinned(found) == image.expected


async def test_the_commands_save_and_serve_an_image(tmp_path):
    path, port = tmp_path / "mine.json", free_ports(1)
    (precious := tmp_path / "node.yaml").write_text("site: mine\n")
    async with serving(memory_of("goodwe-et")[1]) as server:
        saved = await cli("probe", server.url, "--save", path, "--json")
        refused = await cli("probe", server.url, "--save", precious)
    assert (refused.returncode, precious.read_text()) == (2, "site: mine\n")
    with running("plant", path, "--port", port, stdout=subprocess.PIPE) as plant:
        assert b"unit 247" in await asyncio.to_thread(plant.stdout.readline)
        found = await survey(DeviceConfig(f"tcp://127.0.0.1:{port}", 247, "goodwe-et"))
    assert (found.p_w, json.loads(saved.stdout)["p_w"]) == (4200, 4200)


def test_the_manual_s_table_is_that_of_the_profiles():
    """Run `python -m voltmesh.commissioning.device_table docs/reference/devices.md`."""
    assert f"\n{device_table()}\n" in (ROOT / "docs/reference/devices.md").read_text()
