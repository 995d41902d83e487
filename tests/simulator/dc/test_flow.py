"""The DC power flow, against closed forms, the paper, and the same circuit with capacitors."""

from random import Random

import numpy as np
import pytest
from msgspec import structs
from scipy.integrate import solve_ivp

from simulator.dc.flow import DcFlow, Former
from simulator.grid.flow import FlowError
from simulator.grid.model import Bus, Grid, Line, Load
from simulator.scenario import load_scenario
from tests.controller.laws.dc_game.paper import TABLE_3

VOLTS = 400.0


def grid_of(count, lines):
    """Each bus has one load, whose power `solve` is given."""
    return Grid(
        buses=tuple(Bus(str(bus), VOLTS) for bus in range(count)),
        lines=tuple(Line(f"{a}-{b}", str(a), str(b), r_ohm, 0.0) for a, b, r_ohm in lines),
        loads=tuple(Load(str(bus), str(bus), 0.0) for bus in range(count)),
    )


def solve(flow, setpoints_pu, loads_w):
    return flow.solve(np.array(setpoints_pu, dtype=float), np.array(loads_w, dtype=float))


@pytest.mark.parametrize("share", [0.0, 0.1, 0.9, 0.9999])
def test_one_line_is_solved_up_to_its_nose_point(share):
    flow = DcFlow(grid_of(2, [(0, 1, 2.0)]), [Former("0", 0, 1e6)])
    state = solve(flow, [1], [0, share * VOLTS**2 / 8])
    far_pu = (1 + np.sqrt(1 - share)) / 2
    current_a = VOLTS * (1 - far_pu) / 2
    assert state.voltage_pu == pytest.approx([1, far_pu])
    assert state.current_a == pytest.approx([current_a])
    assert state.power_w == pytest.approx([VOLTS * current_a])
    assert state.loss_w == pytest.approx(2 * current_a**2)


@pytest.mark.parametrize(
    ("most_w", "load_w", "words"),
    [
        (1e6, 20_010, "collapsed: the loads take 20.01 kW, more than the lines can carry"),
        (5000, 4900, "collapsed: the loads take 4.9 kW, plus losses, and the converters give 5 kW"),
        (5000, -2000, "runs away: 2 kW is left over and the converters absorb 1 kW at most"),
    ],
)
def test_a_lost_voltage_is_reported_with_its_cause_and_the_flow_recovers(most_w, load_w, words):
    flow = DcFlow(grid_of(2, [(0, 1, 2.0)]), [Former("0", -1000, most_w)])
    with pytest.raises(FlowError, match=words):
        solve(flow, [1], [0, load_w])
    assert solve(flow, [1], [500, 0]).power_w == pytest.approx([500])


def test_islands_stand_alone_and_one_without_a_converter_is_dead():
    grid = grid_of(6, [(0, 1, 0.1), (2, 3, 0.1), (4, 5, 0.1)])
    flow = DcFlow(grid, [Former("0", 0, 5000), Former("2", 0, 5000)])
    state = solve(flow, [1.0, 1.05], [1000, 0, 2000, 0, 3000, 0])
    assert state.voltage_pu == pytest.approx([1, 1, 1.05, 1.05, np.nan, np.nan], nan_ok=True)
    assert state.power_w == pytest.approx([1000, 2000])
    with pytest.raises(FlowError, match="collapsed at bus 2, 3: the loads take 6 kW"):
        solve(flow, [1.0, 1.05], [0, 0, 6000, 0, 0, 0])


@pytest.mark.parametrize(
    ("changed_pu", "least_error_pu", "most_error_pu"),
    [({}, 1e-3, 2e-3), ({"7-9": 0.0267, "12-13": 0.18906}, 0, 1e-4)],
)
def test_the_papers_starting_state_fits_two_other_resistances(
    changed_pu, least_error_pu, most_error_pu
):
    grid = load_scenario("dc-14-a").grid
    lines = tuple(
        structs.replace(line, r_ohm=280 * changed_pu.get(line.name, line.r_ohm / 280))
        for line in grid.lines
    )
    formers = [Former("3", 0, 1e9), Former("7", 0, 320e6), Former("12", 0, 178e6)]
    flow = DcFlow(structs.replace(grid, lines=lines), formers)
    state = solve(flow, [TABLE_3[2], 1.1, 1.1], [load.p_w for load in grid.loads])
    assert least_error_pu < np.abs(state.voltage_pu - TABLE_3).max() < most_error_pu


def with_capacitors(count, lines, formers, setpoints_pu, loads_w):
    """Where the circuit comes to rest, its converters being stiff droops. None if it does not."""
    at = [int(former.bus) for former in formers]
    least_w, most_w = np.array([(former.least_w, former.most_w) for former in formers]).T
    one, other, ohms = map(np.array, zip(*lines, strict=True))

    def charging_a(_, voltage_pu):
        power_w = -np.array(loads_w)
        power_w[at] += np.clip(1e10 * (setpoints_pu - voltage_pu[at]), least_w, most_w)
        flow_a = VOLTS * (voltage_pu[one] - voltage_pu[other]) / ohms
        into_a = np.bincount(other, flow_a, count) - np.bincount(one, flow_a, count)
        return power_w / (VOLTS * voltage_pu) + into_a

    def lost(_, voltage_pu):
        return 0.6 - np.abs(voltage_pu - 1).max()

    lost.terminal = True
    start_pu = np.full(count, max(setpoints_pu))
    run = solve_ivp(charging_a, (0, 100), start_pu, "LSODA", events=lost, rtol=1e-8, atol=1e-9)
    assert run.success
    return None if run.status else run.y[:, -1]


def test_meshed_grids_rest_where_the_circuit_does_whatever_came_before():
    draw, seen = Random(1), set()
    for _ in range(15):
        count = draw.randint(4, 9)
        lines = [(draw.randrange(bus), bus, draw.uniform(0.05, 0.6)) for bus in range(1, count)]
        lines += [(*draw.sample(range(count), 2), draw.uniform(0.05, 0.6)) for _ in range(2)]
        formers = [
            Former(str(bus), draw.choice([0, -3000]), draw.uniform(4000, 15_000))
            for bus in draw.sample(range(count), draw.randint(2, 4))
        ]
        flow = DcFlow(grid_of(count, lines), formers)
        for _ in range(4):
            setpoints_pu = [draw.uniform(0.97, 1.03) for _ in formers]
            loads_w = [draw.uniform(-2000, 8000) for _ in range(count)]
            rest_pu = with_capacitors(count, lines, formers, setpoints_pu, loads_w)
            if rest_pu is None:
                with pytest.raises(FlowError):
                    solve(flow, setpoints_pu, loads_w)
                seen.add("lost")
                continue
            state = solve(flow, setpoints_pu, loads_w)
            assert state.voltage_pu == pytest.approx(rest_pu, abs=1e-5)
            assert state.power_w.sum() == pytest.approx(sum(loads_w) + state.loss_w)
            for former, p_w in zip(formers, state.power_w, strict=True):
                ends = {round(former.least_w): "least", round(former.most_w): "most"}
                seen.add(ends.get(round(p_w), "holding"))
    assert seen == {"lost", "least", "most", "holding"}
