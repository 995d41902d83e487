"""The plant on an OpenDSS feeder, against OpenDSS run directly."""

import gc

import numpy as np
import pytest

from simulator.bench import Bench
from simulator.opendss import engine
from simulator.plant.events import LineSwitch, LoadStep, SourceStep
from testkit.support import SHARED
from tests.simulator.opendss.rig import (
    TOWN,
    direct,
    largest_difference_pu,
    scenario_on,
    started,
    town,
)

THREE_WIRE = ("yard", "mill")
STILL = "Set ControlMode=OFF\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One folder, so that tests of the same feeder share its trial run."""
    return tmp_path_factory.mktemp("town")


def differs_pu(plant, folder, *commands):
    return largest_difference_pu(plant, direct(folder / "Master.dss", *commands), THREE_WIRE)


def test_voltages_losses_and_loadings_agree(folder):
    plant, dss = started(town(folder)), direct(folder / "Master.dss")
    state = plant.state
    assert largest_difference_pu(plant, dss, THREE_WIRE) < 1e-5
    assert state.loss_w == pytest.approx(dss.Circuit.Losses()[0], rel=1e-3)
    assert state.source_p_w == pytest.approx(-1e3 * dss.Circuit.TotalPower()[0], rel=1e-4)
    assert state.voltage_min_pu == np.nanmin(state.phase_voltages_pu) > 0.9
    theirs = dict(zip(dss.PDElements.AllNames(), dss.PDElements.AllPctNorm(), strict=True))
    ours = dict(zip((b.name for b in plant.setup.grid.branches), state.loading_pct, strict=True))
    assert ours["l1"] == pytest.approx(theirs["Line.l1"], rel=0.01)
    assert ours["pole"] == pytest.approx(theirs["Transformer.pole"], rel=0.01)
    assert np.isnan(ours["l3"])  # OpenDSS's default of 400 A is no rating


@pytest.mark.parametrize(
    ("place", "wiring", "phases", "nominal_v"),
    [
        ({"bus": "End"}, "bus1=End kv=12.47", 3, 230),
        ({"bus": "end", "phase": "c"}, "bus1=End.3 phases=1 kv=7.2", 1, 230),
        ({"bus": "END.3.1"}, "bus1=End.3.1 phases=1 kv=12.47", 1, 230),
        ({"bus": "Farm"}, "bus1=Farm.2 phases=1 kv=7.2", 1, 230),
        ({"bus": "Pair"}, "bus1=Pair.3.1 phases=1 kv=12.47", 1, 230),
        ({"bus": "House"}, "bus1=House.1.2 phases=1 kv=0.24", 1, 240.2),
        ({"bus": "House.2"}, "bus1=House.2 phases=1 kv=0.12", 1, 120.1),
        ({"bus": "Mill"}, "bus1=Mill conn=delta kv=4.8", 3, 230),
        ({"bus": "Mill", "phase": "b"}, "bus1=Mill.2.3 phases=1 kv=4.8", 1, 230),
    ],
)
def test_an_inverter_is_wired_as_its_bus_is(folder, place, wiring, phases, nominal_v):
    kw = 30 if "House" in wiring else 400
    inverter = {"name": "pv", "rating_kva": 2 * kw, "available_kw": kw, "load_kw": kw / 5, **place}
    plant = town(folder, inverters=[inverter]).build_plant()
    unit = plant.converters["pv"]
    unit.command("q", -500 * kw, None)
    plant.advance(0.0)
    own = f"new generator.pv {wiring} kw={0.8 * kw} kvar={-kw / 2} vminpu=0.5 vmaxpu=1.5"
    assert differs_pu(plant, folder, own) < 1e-5
    assert (unit.phases, len(unit.voltages_pu), unit.nominal_voltage_v) == (
        phases,
        phases,
        nominal_v,
    )
    assert 0.9 < min(unit.voltages_pu) <= max(unit.voltages_pu) < 1.1


def test_regulators_and_capacitors_act_when_opendss_has_them_act(folder):
    plant = started(town(folder))
    dss = direct(folder / "Master.dss")
    dss("set mode=time stepsize=1s number=1\nset controlmode=time")
    moves_s, before = [], dict(plant.tap_positions)
    for time_s in range(1, 91):
        if time_s == 10:
            plant.apply(LoadStep(at_s=10, scale=0.1))
            dss("set loadmult=0.1")
        plant.advance(time_s)
        dss.Solution.Solve()
        assert largest_difference_pu(plant, dss, THREE_WIRE) < 1e-5, time_s
        assert plant.state.loss_w == pytest.approx(dss.Circuit.Losses()[0], rel=1e-3), time_s
        moves_s += [time_s] * (plant.tap_positions != before)
        before = dict(plant.tap_positions)
    assert moves_s[:3] == [25, 27, 29]
    assert plant.tap_operations == {"reg": len(moves_s)}
    assert plant.capacitor_operations == {"bank": 1}


@pytest.mark.parametrize("period_s", [0.5, 20.0])
def test_the_delays_hold_at_any_period(folder, period_s):
    def taps_after(period_s):
        plant = started(town(folder))
        plant.apply(LoadStep(at_s=0, scale=0.1))
        for step in range(1, round(20 / period_s) + 2):
            plant.advance(step * period_s)
        return plant.tap_operations["reg"]

    assert taps_after(period_s) == taps_after(1.0) == 3


def test_a_short_excursion_moves_nothing(folder):
    events = [{"kind": "load", "at_s": 5, "scale": 0.1}, {"kind": "load", "at_s": 15, "scale": 1}]
    with Bench(town(folder, events=events, duration_s=60)) as bench:
        while not bench.is_done:
            bench.step()
        summary = bench.summary()
    assert (summary["tap_operations"], summary["capacitor_operations"]) == (0, 0)


@pytest.mark.parametrize("hour", [6, 12, 20, 24, 31])
def test_the_files_shapes_drive_the_run(folder, hour):
    scenario = town(folder, load_shapes="daily", start_s=3600 * hour)
    assert scenario.duration_s == 86_400
    clock = f"set mode=daily number=1 stepsize=1h hour={hour - 1} controlmode=static"
    assert differs_pu(started(scenario), folder, clock) < 1e-5


def test_the_shapes_keep_the_time_of_a_dated_start(folder):
    scenario = town(folder, load_shapes="daily", start="2024-06-21 17:00", start_s=3600)
    assert started(scenario).load_scales(0.0)[0].tolist() == [0.8, 0.8, 1, 1, 1, 1, 1]


def test_every_kind_of_generator_is_taken_over(folder):
    scenario = town(folder, take_over_generators=True, load_shapes="daily", start_s=6 * 3600)
    roof, generator, cells = scenario.inverters
    assert (roof.name, roof.rating_kva, roof.available_kw) == ("roof", 12, pytest.approx(10))
    assert (generator.rating_kva, generator.available_kw) == (150, 100)
    assert (cells.battery.capacity_kwh, cells.battery.soc_pct, cells.available_kw) == (400, 60, 0)
    plant = started(scenario)
    assert plant.converters["roof"].p_w == pytest.approx(2000)
    clock = "set mode=daily number=1 stepsize=1h hour=5 controlmode=static"
    assert differs_pu(plant, folder, clock, "pvsystem.roof.%cutout=0 %cutin=0") < 1e-5


def test_runs_share_their_engines(folder):
    scenario = town(folder)
    gc.collect()
    engines = set()
    for _ in range(5):
        plant = started(scenario)
        plant.itself = plant  # only the collector can free it
        engines.add(id(plant.flow.dss))
        del plant
    gc.collect()
    assert len(engines) <= len(engine._idle) < 8


def test_two_plants_do_not_disturb_each_other(folder):
    one, other = started(town(folder)), started(town(folder, load_scale=0.2))
    one.advance(1.0)
    assert differs_pu(one, folder) < 1e-5 < differs_pu(other, folder)


@pytest.mark.parametrize(
    ("event", "commands"),
    [
        (LoadStep(at_s=0, scale=0.5), ["set loadmult=0.5"]),
        (LoadStep(at_s=0, q_scale=2, buses=("mid",)), ["load.mid.kvar=600"]),
        (SourceStep(at_s=0, voltage_pu=1.04), ["vsource.source.pu=1.04"]),
        (LineSwitch(at_s=0, line="tie", closed=True), ["enable line.tie"]),
        (
            LineSwitch(at_s=0, line="one", closed=False),
            ["open line.one 1", "disable pvsystem.roof"],
        ),
    ],
)
def test_events(folder, event, commands):
    plant = started(town(folder, STILL))
    plant.apply(event)
    plant.advance(1.0)
    assert differs_pu(plant, folder, *commands) < 1e-5
    assert plant.tap_operations == {}


def test_a_lateral_dies_and_comes_back(folder):
    inverter = {"name": "pv", "bus": "house", "rating_kva": 10, "available_kw": 8}
    plant = started(town(folder, STILL, inverters=[inverter]))
    before_pu = plant.state.phase_voltages_pu
    plant.apply(LineSwitch(at_s=1, line="one", closed=False))
    plant.advance(1.0)
    assert plant.converters["pv"].voltages_pu == (0.0,)
    plant.apply(LineSwitch(at_s=2, line="one", closed=True))
    plant.advance(100.0)
    assert plant.state.phase_voltages_pu == pytest.approx(before_pu, abs=1e-5, nan_ok=True)


def test_a_plant_that_differs_from_its_model(folder):
    solar = [{"bus": "End", "phase": "a", "p_kw": 300}]
    real = {"impedance_scale": 1.5, "closed": ["Tie"], "open": ["Line.L2"], "solar": solar}
    commands = [
        *(f"line.{name}.length={1.5 * km}" for name, km in {"l1": 3, "tie": 5, "one": 2}.items()),
        *("line.two.length=1.5", "line.l3.length=1.5", "enable line.tie", "open line.l2 1"),
        "transformer.pole.xhl=3.06 xht=3.06 xlt=2.04 %rs=[0.9 1.8 1.8]",
        "transformer.mill.xhl=7.5 %rs=[0.3 0.3]",
        "transformer.reg.xhl=0.015 %loadloss=0.0015",
        "new generator.extra bus1=End.1 phases=1 kv=7.2 kw=300 kvar=0 vminpu=0.5",
    ]
    assert differs_pu(started(town(folder, STILL, plant=real)), folder, *commands) < 1e-5


def test_a_file_without_voltage_bases_gets_those_of_its_windings(tmp_path):
    scenario = town(tmp_path, text=TOWN.partition("Set VoltageBases")[0])
    assert "CalcVoltageBases" in " ".join(scenario.notes)
    volts = {bus.name: round(bus.nominal_voltage_v) for bus in scenario.grid.buses}
    assert (volts["farm"], volts["mill"], volts["house"]) == pytest.approx(
        (12_470, 4800, 208), abs=1
    )


def test_the_files_own_inverter_control_lets_go_of_what_is_taken_over(tmp_path):
    more = """
    New PVSystem.Field bus1=End kv=12.47 kva=900 pmpp=600
    New XYCurve.Curve xarray=[0.5 1.5] yarray=[0.3 0.3]
    New InvControl.All mode=voltvar vvc_curve1=Curve
    New StorageController.Peak element=Line.L1 kwtarget=100
    New Fuse.F monitoredobj=Line.L2 ratedcurrent=150
    """
    plant = started(town(tmp_path, more, take_over_generators=["PVSystem.Roof", "cells"]))
    plant.apply(LoadStep(at_s=0, scale=6))
    for time_s in range(1, 60, 10):
        plant.advance(time_s)
    dss = plant.flow.dss
    dss.PVsystems.Name("field")
    assert dss.PVsystems.kvar() > 100
    assert plant.converters["roof"].q_var == 0
    assert plant.converters["cells"].voltages_pu[0] > 0.5  # no fuse has blown


def test_a_neutral_conductor_is_the_reference(tmp_path):
    text = """
    Set DefaultBaseFrequency=50
    New Circuit.Street basekv=0.4 bus1=A
    New Line.L phases=4 bus1=A.1.2.3.0 bus2=B.1.2.3.4 r1=0.2 r0=0.2 x1=0 x0=0 c1=0 c0=0
    Set VoltageBases=[0.4]
    CalcV
    """
    inverter = {"name": "pv", "bus": "b", "phase": "a", "rating_kva": 5, "available_kw": 5}
    plant = started(town(tmp_path, text=text, inverters=[inverter]))
    volts = 230.94 * plant.converters["pv"].voltages_pu[0]
    assert volts - 230.94 == pytest.approx(2 * 0.2 * 5000 / volts, rel=0.01)
    assert plant.setup.grid.frequency_hz == 50


@pytest.mark.parametrize(
    "master",
    ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Master.dss", "8500-Node/Master-unbal.dss"],
)
def test_the_ieee_feeders(tmp_path, master):
    if not (path := SHARED / "grids/opendss" / master).exists():
        pytest.skip("needs the IEEE test feeders")
    assert largest_difference_pu(started(scenario_on(path, tmp_path)), direct(path)) < 2e-5


@pytest.mark.parametrize("hour", [1, 4, 9])
def test_yearly_shapes_in_kilowatts_and_at_uneven_times(folder, hour):
    more = """
    New Loadshape.Kw npts=3 interval=0 hour=[0 2 7] mult=[100 600 300] useactual=yes
    New Loadshape.Both npts=2 interval=3 mult=[80 20] qmult=[-30 10] useactual=yes
    Load.Mid.yearly=Kw
    Load.Mill.yearly=Both
    Generator.Engine.yearly=Sun
    """
    plant = started(town(folder, more, load_shapes="yearly", start_s=3600 * hour))
    clock = f"set mode=yearly number=1 stepsize=1h hour={hour - 1} controlmode=static"
    assert differs_pu(plant, folder, clock) < 1e-5
