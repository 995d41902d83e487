"""Small feeders of our own, and OpenDSS run directly as the judge."""

import math

import numpy as np

from protocols.files.document import Document
from simulator.opendss.library import OpenDSSDirect
from simulator.scenario import read_scenario

_DIRECT = OpenDSSDirect().NewContext()

# A regulated trunk with a two-phase and a single-phase lateral, a 120/240 V service, a three-wire
# branch, a switched capacitor, an open tie, and one of each kind of generator.
TOWN = """\
Clear
New Circuit.Town basekv=12.47 pu=1.0 bus1=Sub mvasc3=200 mvasc1=180
New Linecode.Trunk nphases=3 r1=0.35 x1=0.6 r0=0.8 x0=1.8 units=km normamps=300
New Linecode.Thin nphases=1 r1=1.1 x1=0.9 r0=1.1 x0=0.9 units=km
New Loadshape.Home npts=4 interval=6 mult=[0.5 1.0 0.8 0.3] qmult=[0.2 1.0 0.5 0.1]
New Loadshape.Sun npts=4 interval=6 mult=[0.2 1.0 0.1 0]
New Transformer.Reg phases=3 xhl=0.01 %loadloss=0.001 buses=[Sub Head]
~ kvs=[12.47 12.47] kvas=[6000 6000]
New RegControl.Reg transformer=Reg winding=2 vreg=122 band=2 ptratio=60 ctprim=300 r=4 x=6
~ delay=15 tapdelay=2
New Line.L1 bus1=Head bus2=Mid linecode=Trunk length=3
New Line.L2 bus1=Mid bus2=End linecode=Trunk length=3
New Line.Two phases=2 bus1=Mid.3.1 bus2=Pair.3.1 r1=0.6 x1=0.7 length=1
New Line.One phases=1 bus1=End.2 bus2=Farm.2 linecode=Thin length=2
New Line.Tie bus1=Head bus2=End linecode=Trunk length=5 enabled=no
New Transformer.Pole phases=1 windings=3 buses=[Farm.2 House.1.0 House.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
New Transformer.Mill buses=[End Yard] conns=[delta delta] kvs=[12.47 4.8] kvas=[1500 1500] xhl=5
New Line.L3 bus1=Yard bus2=Mill r1=0.3 x1=0.3 length=1
New Load.Mid bus1=Mid kv=12.47 kw=900 kvar=300 daily=Home
New Load.End bus1=End kv=12.47 kw=1200 kvar=700 model=2 daily=Home
New Load.Pair bus1=Pair.3.1 phases=1 conn=delta kv=12.47 kw=150 kvar=40
New Load.Farm bus1=Farm.2 phases=1 kv=7.2 kw=200 kvar=50 status=fixed
New Load.Leg1 bus1=House.1 phases=1 kv=0.12 kw=8 pf=0.95
New Load.Leg2 bus1=House.2 phases=1 kv=0.12 kw=3 pf=0.95
New Load.Mill bus1=Mill.1.2 phases=1 conn=delta kv=4.8 kw=300 kvar=100
New Capacitor.Bank bus1=End kvar=600 kv=12.47
New CapControl.Bank capacitor=Bank element=Line.L2 type=kvar onsetting=300 offsetting=-300
~ ptratio=1 ctratio=1 delay=40 delayoff=30
New PVSystem.Roof bus1=House.1.2 phases=1 kv=0.24 kva=12 pmpp=10 daily=Sun
New Generator.Engine bus1=Mid kv=12.47 kw=100 kvar=0 kva=150
New Storage.Cells bus1=End kv=12.47 kva=200 kwrated=200 kwhrated=400 %stored=60 %idlingkw=0
Set VoltageBases=[12.47 4.8 0.208]
CalcVoltageBases
"""


def town(folder, more="", text=TOWN, **keys):
    (folder / "Master.dss").write_text(text + more)
    return scenario_on("Master.dss", folder, **keys)


def scenario_on(grid, folder, **keys):
    return read_scenario(Document({"grid": str(grid), "law": "none", **keys}, folder / "s.yaml"))


def started(scenario):
    plant = scenario.build_plant()
    plant.advance(0.0)
    return plant


def direct(master, *commands):
    """OpenDSS reads the file itself. Its default tolerance is too coarse to judge by."""
    dss = _DIRECT
    dss("clear\nset defaultbasefrequency=60")
    dss(f'redirect "{master}"\nset maxiterations=200 maxcontroliter=100 tolerance=1e-8')
    dss("\n".join([*commands, "solve"]))
    assert dss.Solution.Converged()
    return dss


def largest_difference_pu(plant, dss, between_phases=()):
    """Both must also have the same phases."""
    expected = np.full_like(plant.state.phase_voltages_pu, np.nan)
    for row, bus in enumerate(plant.setup.grid.buses):
        dss.Circuit.SetActiveBus(bus.name)
        volts = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
        for node, own_pu in volts.items():
            if bus.name in between_phases:
                own_pu = (own_pu - volts[node % 3 + 1]) / math.sqrt(3)
            if abs(own_pu) > 0.1:
                expected[row, node - 1] = abs(own_pu)
    assert (np.isnan(expected) == np.isnan(plant.state.phase_voltages_pu)).all()
    return np.nanmax(np.abs(expected - plant.state.phase_voltages_pu))
