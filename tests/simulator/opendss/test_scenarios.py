"""Laws and commands on an OpenDSS feeder."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from controller.laws.network import EARTH, pack, unpack
from protocols.errors import InputError
from simulator.scenario.feeder import describe_feeder
from testkit.scenarios import saved
from testkit.support import ROOT, SHARED
from tests.simulator.opendss.rig import TOWN, started, town

INVERTERS = [
    {"name": "field", "bus": "End", "rating_kva": 5000, "available_kw": 4500},
    {"name": "barn", "bus": "Farm", "rating_kva": 600, "available_kw": 500},
    {"name": "home", "bus": "House", "rating_kva": 30, "available_kw": 25},
    {"name": "mill", "bus": "Mill", "rating_kva": 800, "available_kw": 700},
]
SUNNY = {"inverters": INVERTERS, "load_scale": 0.2, "duration_s": 120}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("town")
    (made / "Master.dss").write_text(TOWN)
    return made


@pytest.fixture
def sunny(folder):
    return saved({"grid": "master.DSS", "law": "none", **SUNNY}, folder / "sunny.yaml")


def test_every_voltage_law_and_the_optimum_run(command, sunny):
    runs = {}
    for law in ("none", "volt-var", "consensus", "feedback-opf", "optimum"):
        ended = command("sim", sunny, "--law", law, "--json")
        assert ended.status == 0, ended.stderr
        runs[law] = ended.document["final"]
    highest_pu = {law: final["voltage_max_pu"] for law, final in runs.items()}
    assert highest_pu["none"] > 1.06
    assert max(highest_pu["volt-var"], highest_pu["consensus"]) < highest_pu["none"] - 0.005
    for law in ("feedback-opf", "optimum"):
        assert highest_pu[law] < 1.052
        assert runs[law]["loading_max_pct"] < 101.5
    assert runs["none"]["phase_voltages_pu"]["farm"][::2] == [None, None]


def test_a_law_that_cannot_run_says_why(command, sunny):
    ended = command("sim", sunny, "--law", "schedule")
    assert ended.status == 2
    assert "plans on a balanced grid" in ended.stderr


def test_a_missing_extra_is_named(command, sunny, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    assert "needs voltmesh[opendss]" in command("sim", sunny).status


def test_the_coordinator_needs_no_dss_file(command, folder, tmp_path):
    shutil.copytree(folder, tmp_path / "feeder")
    real = [{**unit, "device": f"tcp://127.0.0.1:{1502 + at}"} for at, unit in enumerate(INVERTERS)]
    keys = {"grid": "Master.dss", "law": "feedback-opf", "inverters": real}
    scenario = saved(keys, tmp_path / "feeder/site.yaml")
    ended = command("provision", scenario, "--out", tmp_path / "site", "--mqtt", "mqtt://127.0.0.1")
    assert ended.status == 0, ended.stderr
    shutil.rmtree(tmp_path / "feeder")
    (coordinator,) = (tmp_path / "site").rglob("coordinator.yaml")
    assert ".dss" not in coordinator.read_text()
    assert command("check", coordinator).status == 0


def test_the_network_for_a_law_gives_the_plants_voltages(folder):
    scenario = town(folder, **SUNNY)
    network, plant = unpack(pack(describe_feeder(scenario).network())), started(scenario)
    size = network.points + 1  # the last one is the earth
    matrix = np.zeros((size, size), complex)
    for item in network.elements:
        own = (np.array(item.g_siemens) + 1j * np.array(item.b_siemens)).reshape(
            len(item.points), -1
        )
        np.add.at(matrix, np.ix_(item.points, item.points), own)
    volts, known = np.zeros(size, complex), [EARTH % size, *(s.point for s in network.supplies)]
    volts[known[1:]] = [
        s.voltage_v * np.exp(1j * np.radians(s.angle_deg)) for s in network.supplies
    ]
    free = np.setdiff1d(range(size), known)
    powers = [
        (load.legs, -complex(load.p_w, load.q_var), load.voltage_exponent) for load in network.loads
    ]
    powers += [(network.nodes[name], unit.p_w, 0) for name, unit in plant.converters.items()]
    currents = np.zeros(size, complex)
    for _ in range(40):
        driving = currents[free] - matrix[np.ix_(free, known)] @ volts[known]
        volts[free], currents[:] = np.linalg.solve(matrix[np.ix_(free, free)], driving), 0
        for legs, power_va, exponent in powers:
            for leg in (network.legs[at] for at in legs):
                across_v = volts[leg.point] - volts[leg.other]
                share_va = power_va / len(legs) * abs(across_v / leg.nominal_v) ** exponent
                currents[[leg.point, leg.other]] += np.conj(share_va / across_v) * np.array([1, -1])
    legs_pu = [abs(volts[leg.point] - volts[leg.other]) / leg.nominal_v for leg in network.legs]
    for name, unit in plant.converters.items():
        assert [legs_pu[at] for at in network.nodes[name]] == pytest.approx(
            unit.voltages_pu, abs=3e-3
        )
    assert (
        sum(leg.watched for leg in network.legs) == np.isfinite(plant.state.phase_voltages_pu).sum()
    )
    (regulator,) = network.regulators
    assert regulator.setpoint_pu == pytest.approx(122 / 120, abs=1e-3)
    assert (regulator.step_pu, regulator.r_ohm) == pytest.approx((0.00625, 0.8))


def test_sensitivities_predict_a_step(folder):
    scenario = town(folder, inverters=[{**unit, "available_kw": 0} for unit in INVERTERS], lag_s=0)
    plant, slopes = started(scenario), describe_feeder(scenario).sensitivities()
    before_pu = np.array([np.mean(unit.voltages_pu) for unit in plant.converters.values()])
    plant.converters["barn"].command("q", 60e3, None)
    plant.advance(1.0)
    after_pu = [np.mean(unit.voltages_pu) for unit in plant.converters.values()]
    assert after_pu - before_pu == pytest.approx(60e3 * slopes.x_nodes[:, 1], rel=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bus": "Farm", "phase": "a"}, r"inverters\[0\].phase: bus farm has no phase a; use b"),
        ({"bus": "Pair.2"}, "bus pair has the nodes 1, 3"),
        ({"bus": "Frm"}, "did you mean 'farm'"),
    ],
)
def test_a_place_that_does_not_exist(folder, keys, message):
    with pytest.raises(InputError, match=message):
        town(folder, inverters=[{"name": "pv", "rating_kva": 5, **keys}])


def test_a_new_thread_survives_a_change_of_the_environment():
    """Without our copy of the environment, the engine reads freed memory and crashes."""
    program = """if True:
        import os, threading
        os.environ["BEFORE"] = "1"
        from simulator.opendss import engine
        for number in range(300):
            os.environ[f"AFTER_{number}"] = "x" * number
        threading.Thread(target=engine.borrow, args=(engine,)).start()
    """
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=False).returncode == 0


def test_placed_solar_is_wired_like_the_loads(folder):
    plant = started(town(folder, placement={"share": 1, "times_load": 0.5}))
    wired = {ports[0].bus: [port.label for port in ports] for ports in plant.flow.ports}
    assert wired == {
        "mid": [*"abc"],
        "end": [*"abc"],
        "pair": ["ca"],
        "house": ["ab"],
        "mill": ["ab"],
    }


def test_an_idle_three_wire_bus_does_not_mislead_feedback_opf(tmp_path):
    """As bus 610 of IEEE 123. Its voltage to earth rests on nothing that a model knows."""
    idle = "New Transformer.Spare buses=[Mid Spare] conns=[delta delta] kvs=[12.47 4.8]\nCalcV"
    network = describe_feeder(town(tmp_path, idle)).network()
    assert {leg.phase for leg in network.legs if leg.bus == "spare"} == {"ab", "bc", "ca"}


def test_names_in_any_alphabet(tmp_path):
    text = TOWN.replace("Farm", "ÄßİΣ").replace("Line.One", "Line.Ölweg")
    inverter = {"name": "pv", "bus": "ÄßİΣ", "rating_kva": 5}
    scenario = town(tmp_path, text=text, inverters=[inverter], plant={"open": ["Ölweg"]})
    assert started(scenario).converters["pv"].voltages_pu == (0.0,)


def test_the_ieee_123_study_shows_its_scenario_as_it_is(command, tmp_path):
    text = (ROOT / "examples/ieee-123/day.yaml").read_text()
    assert text.partition("\n")[2] in (ROOT / "docs/study/ieee-123.md").read_text()
    if not (feeders := SHARED / "grids/opendss").exists():
        pytest.skip("needs the IEEE test feeders")
    (tmp_path / "day.yaml").write_text(text.replace("123Bus", str(feeders / "123Bus")))
    assert "132 buses, 21 inverters" in command("check", tmp_path / "day.yaml").stdout
