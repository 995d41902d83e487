"""`voltmesh plant` as outside clients see it, and commissioning on a real power flow."""

import json

import pytest

from testkit.support import is_listening, running, voltmesh, wait_for
from tests.protocols.modbus.judges import mbpoll, put, scanned
from tests.protocols.modbus.rig import write_node
from voltmesh.ports import free_ports

SCENARIO = """\
grid: baran-wu-33
load_scale: 0.3
inverters:
  - {name: old, bus: 18, rating_kva: 900, available_kw: 300, lag_s: 0.02}
  - {name: new, bus: 33, rating_kva: 900, available_kw: 300, lag_s: 0.02, family: 7xx}
  - name: inverted
    bus: 14
    rating_kva: 900
    lag_s: 0.02
    profile: solaredge
    faults: {inverted_q_setpoint: true, inverted_q_reading: true}
"""


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    (path := tmp_path_factory.mktemp("plant") / "street.yaml").write_text(SCENARIO)
    first = free_ports(3)
    with running("plant", path, "--port", first) as plant:
        wait_for(lambda: is_listening(first + 2) or plant.poll() is not None)
        yield first


@pytest.mark.parametrize(
    ("index", "measuring", "volts", "controls", "on", "off"),
    [
        (0, 103, "PhVphA", 123, {"VArWMaxPct": 40, "VArPct_Mod": 1}, "VArPct_Ena"),
        (1, 701, "VL1", 704, {"VarSet": 360_000}, "VarSetEna"),
    ],
)
def test_a_setpoint_from_pysunspec2_moves_the_voltage(
    port, index, measuring, volts, controls, on, off
):
    models = scanned(port + index).models
    readings = models[measuring][0]

    def voltage_v():
        readings.read()
        return getattr(readings, volts).cvalue

    before_v = voltage_v()
    assert readings.W.cvalue == 300_000
    address = readings.model_addr + readings.W.offset
    assert mbpoll(port + index, "-r", address, "127.0.0.1") == ([str(readings.W.value)], 0)
    put(models[controls][0], **on, **{off: 1})
    wait_for(lambda: voltage_v() > 1.01 * before_v)
    put(models[controls][0], **{off: 0})
    wait_for(lambda: voltage_v() == pytest.approx(before_v, abs=0.02))


def test_commissioning_finds_a_sign_that_only_the_grid_can_tell(port, tmp_path):
    node = write_node(tmp_path, f"tcp://127.0.0.1:{port + 2}")
    found = json.loads(voltmesh("commission", node, "--settle", 0.4, "--json").stdout)
    assert found["corrections"] == {"invert_q_setpoint": True, "invert_q_reading": True}
    assert found["q_gain"] == pytest.approx(1, abs=0.1)
