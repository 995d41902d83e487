import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import InputError
from simulator.grid.distances import distances
from testkit.scenarios import scenario_of, street
from tests.simulator.grid.support import load
from voltmesh.study.recorder import Frame, Trace
from voltmesh.study.sampling import steps_between_samples
from voltmesh.study.sweep import MAX_VALUES, Sweep


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=0.1:0.5:0.1", (0.1, 0.2, 0.3, 0.4, 0.5)),
        (" k = 2, 1:2:0.4 ,", (2, 1, 1.4, 1.8)),
        ("k=clear,C:/sun.csv", ("clear", "C:/sun.csv")),
    ],
)
def test_sweep_values(text, values):
    assert Sweep.parse(text) == Sweep("k", values)


@given(st.text("k=.:,-0159e ", max_size=16))
def test_any_sweep_is_read_or_refused(text):
    try:
        assert 0 < len(Sweep.parse(f"k={text}").values) <= MAX_VALUES
    except InputError as error:
        assert str(error).startswith("--sweep: ")


@pytest.mark.parametrize(
    ("duration_s", "period_s", "steps"),
    [(1800, 1, 1), (3600, 1, 2), (86_400, 1, 60), (864_000, 10, 6), (600, 0.1, 5)],
)
def test_long_runs_are_sampled_at_round_times(duration_s, period_s, steps):
    scenario = scenario_of(street(1, duration_s=duration_s, period_s=period_s))
    assert steps_between_samples(scenario) == steps


@pytest.mark.parametrize(("buses", "most"), [(3, 900), (4000, 50)])
def test_a_trace_stays_small_and_even_and_keeps_its_ends_and_peaks(buses, most):
    trace, voltages, powers = Trace(1), np.ones(buses), np.zeros((0, 3))
    for step in range(10_002):
        trace.add(Frame(step, step, 0.9 if step == 4321 else 1, 1 + step % 7, voltages, powers))
        assert len(trace.frames) <= most
    steps = [frame.step for frame in trace.frames]
    assert len(steps) > most / 2 and (steps[0], steps[-1]) == (0, 10_001)
    assert len(set(np.diff(steps[:-1]))) == 1
    assert [x.step for x in trace.frames if x.lowest_pu < 1] == [min(s for s in steps if s > 4320)]
    assert {frame.highest_pu for frame in trace.frames[1:-1]} == {7}


def test_distance_is_the_shortest_closed_path_at_one_voltage():
    grid = load(
        {
            "source": {"bus": "hv"},
            "transformers": [
                {
                    "from": "mv",
                    "to": "a",
                    "rating_kva": 160,
                    "from_kv": 20,
                    "to_kv": 0.4,
                    "uk_pct": 4,
                }
            ],
            "lines": [
                {"from": "hv", "to": "mv", "r_ohm": 15, "x_ohm": 20},
                {"from": "a", "to": "b", "r_ohm": 0.3, "x_ohm": 0.4},
                {"from": "a", "to": "b", "r_ohm": 0.1, "x_ohm": 0, "in_service": False},
                {"from": "b", "to": "c", "r_ohm": 0.2, "x_ohm": 0, "in_service": False},
            ],
        }
    )
    found = distances(grid)
    ohms = dict(zip((bus.name for bus in grid.buses), found.ohms, strict=True))
    assert found.voltage_v == 400
    assert ohms == pytest.approx({"hv": 0, "mv": 0.01, "a": 0.05, "b": 0.55, "c": 0.75})
