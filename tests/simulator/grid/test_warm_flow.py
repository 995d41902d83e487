"""A flow that has been solved many times iterates by itself. A new one asks power-grid-model."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from msgspec.structs import replace

from simulator.grid.flow import AcFlow, FlowError
from simulator.grid.model import Connection
from tests.simulator.grid.support import (
    PV_BUSES,
    PV_RATINGS_VA,
    assert_matches_pandapower,
    load,
    saved,
)

FEEDER_PLACES = [Connection(str(bus)) for bus in PV_BUSES]


def warmed(grid, connections, **conditions):
    flow, idle = AcFlow(grid, connections), np.zeros(len(connections))
    for step in range(20):
        flow.solve(idle + step, idle, **conditions)
    return flow


def street(group, phase):
    transformer = {"from": "mv", "to": "a", "rating_kva": 250, "from_kv": 20, "to_kv": 0.4}
    cable = {"r_ohm": 0.1, "x_ohm": 0.03, "c_nf": 300, "max_current_a": 100}
    grid = load(
        {
            "transformers": [transformer | {"uk_pct": 4, "ur_pct": 1, "vector_group": group}],
            "lines": [{"from": a, "to": b, **cable} for a, b in ("ab", "bc", "cd")],
            "loads": [{"bus": bus, "p_kw": 6, "q_kvar": 2} for bus in ("mv", "b", "c", "d")],
        }
    )
    loads = (replace(item, voltage_exponent=at % 3) for at, item in enumerate(grid.loads))
    return replace(grid, loads=tuple(loads)), [Connection("c", phase), Connection("d")], 8e3


def cut_street(phase):
    grid, connections, size_va = street("Dyn5", phase)
    return grid.with_line_switched(grid.lines[-1].name, False), connections, size_va


def meshed_cigre(folder):
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.switch.closed = True
    pp.create_ext_grid(net, 14, vm_pu=1.0, va_degree=-35)
    grid = load(saved(net, folder))
    return grid, [Connection(bus.name) for bus in grid.buses[3:6]], 1e6


CASES = {
    "feeder": lambda _: (load("baran-wu-33"), FEEDER_PLACES, 4e5),
    "balanced": lambda _: street("Dyn5", None),
    "Dyn11": lambda _: street("Dyn11", "a"),
    "YNyn0": lambda _: street("YNyn0", "b"),
    "Yzn5": lambda _: street("Yzn5", "c"),
    "cut": lambda _: cut_street(None),
    "cut, one phase": lambda _: cut_street("b"),
    "two sources": meshed_cigre,
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_librarys_answers(case, tmp_path, monkeypatch):
    grid, connections, size_va = CASES[case](tmp_path)
    flow, random = warmed(grid, connections), np.random.default_rng(0)
    monkeypatch.setattr(flow, "_calculate", None)  # a call to the library would now fail
    for _ in range(4):
        powers = random.uniform(-size_va, size_va, (2, len(connections)))
        scale = random.uniform(0.2, 1.1, len(grid.loads))
        cold = AcFlow(grid, connections)
        ours, theirs = (each.solve(*powers, load_p_scale=scale) for each in (flow, cold))
        for key, expected in vars(theirs).items():
            found, within = getattr(ours, key), 1e-8
            if key == "connection_voltages_pu":
                found, expected = np.concatenate(found), np.concatenate(expected)
            elif not key.startswith(("voltage", "bus", "phase")):
                within = 1e-6 * size_va if key.endswith(("_w", "_var")) else 1e-4
            if expected is None:
                assert found is None
            else:
                np.testing.assert_allclose(found, expected, rtol=0, atol=within, err_msg=key)


def test_it_matches_pandapower():
    flow = warmed(load("baran-wu-33"), FEEDER_PLACES, source_voltage_pu=1.02)
    net = pn.case33bw()
    p_w, q_var = 0.7 * PV_RATINGS_VA, -0.3 * PV_RATINGS_VA
    pp.create_sgens(net, np.array(PV_BUSES) - 1, p_w / 1e6, q_var / 1e6)
    net.ext_grid.vm_pu = 1.02
    result = flow.solve(p_w, q_var, source_voltage_pu=1.02)
    assert_matches_pandapower(flow.grid, result, net, first_bus=1)
    assert result.loss_w == pytest.approx(net.res_line.pl_mw.sum() * 1e6, abs=1)


def test_near_collapse_the_library_answers_and_past_it_nobody_does():
    grid, idle = load("baran-wu-33"), np.zeros(8)
    flow = warmed(grid, FEEDER_PLACES)
    for scale in (3.6, 1.0, 5.0, 1.1):
        scales = {"load_p_scale": scale, "load_q_scale": scale}
        if scale > 4:
            for _ in range(2):
                with pytest.raises(FlowError, match="did not converge"):
                    flow.solve(idle, idle, **scales)
            continue
        expected = AcFlow(grid, FEEDER_PLACES).solve(idle, idle, **scales).bus_voltage_pu
        assert flow.solve(idle, idle, **scales).bus_voltage_pu == pytest.approx(expected, abs=1e-7)


def test_the_same_powers_get_a_new_answer_when_the_grid_has_changed():
    flow, idle = warmed(load("baran-wu-33"), FEEDER_PLACES), np.zeros(8)
    lowest_pu = [flow.solve(idle, idle).voltage_min_pu]
    lowest_pu.append(flow.solve(idle, idle, source_voltage_pu=1.02).voltage_min_pu)
    flow.switch_line("18-33", True)
    lowest_pu.append(flow.solve(idle, idle, source_voltage_pu=1.02).voltage_min_pu)
    assert lowest_pu == sorted(set(lowest_pu))
