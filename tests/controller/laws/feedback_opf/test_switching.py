"""feedback-opf finds a switching operation that nobody has announced."""

import pytest

from controller.laws.feedback_opf.ties import operations_on
from controller.laws.network import unpack
from testkit.feedback_opf import alarms, assert_at_the_optimum, overvoltage, trace, village
from testkit.scenarios import bench_of
from testkit.whole_feeder import feeder, switching, unknown_solar, wrong_impedances

FOUND = "line 18-33 seems to be closed, and one of the lines from 6-26 to 27-28 open"


def switch(at_s, closed, opened=None):
    lines = [(closed, True)] + [(opened, False)] * bool(opened)
    return [{"at_s": at_s, "kind": "line", "line": line, "closed": on} for line, on in lines]


def finding(bench):
    return bench.coordinator.core._law._planner._switches.finding


def test_each_operation_leaves_every_bus_supplied():
    network = unpack(bench_of(overvoltage()).coordinator.config.law_choice.settings.network)
    operations = operations_on(network)
    assert {each.tie.name for each in operations} == {"21-8", "9-15", "12-22", "18-33", "25-29"}
    for operation in operations:
        links, supplied = [set(e.buses) for e in operation.applied_to(network).elements], {"1"}
        for _ in links:
            supplied = supplied.union(*(link for link in links if link & supplied))
        assert len(supplied) == 33, operation.described_in(network)


def test_the_alarm_names_the_lines_and_the_map_shows_them_until_they_are_switched_back():
    events = switch(20, "18-33", "6-26") + switch(60, "6-26", "18-33")
    bench = bench_of(feeder(0, events=events)).run(59)
    law = bench.coordinator.core._law
    assert FOUND in alarms(bench)["feeder-switched"]
    assert "18-33" in law.feeder_map().branches
    assert_at_the_optimum(bench)
    assert alarms(bench.run(45)) == {}
    assert "18-33" not in law.feeder_map().branches
    assert_at_the_optimum(bench)


@pytest.mark.parametrize("seed", [7, 17, 21])
def test_it_reaches_the_optimum_of_the_switched_feeder(seed):
    bench = bench_of(switching(seed)).run(40)
    assert list(alarms(bench)) == ["feeder-switched", "model-wrong"]
    assert_at_the_optimum(bench)


def test_a_stuck_reading_stays_distrusted_when_the_model_changes():
    keys = feeder(0, events=switch(20, "18-33", "6-26"))
    keys["inverters"][4]["behaviour"] = {"stuck_voltage_pu": 0.8}
    bench = bench_of(keys).run(38)
    assert finding(bench) is None
    highest_pu, _ = trace(bench, 20)
    assert finding(bench) == FOUND
    assert 1.047 < highest_pu.min() <= highest_pu.max() < 1.052


def test_a_loop_that_hardly_moves_the_inverters_is_found_at_the_next_cloud():
    cloud = {"at_s": 40, "kind": "sun", "scale": 0.7}
    bench = bench_of(feeder(0, events=[*switch(20, "9-15"), cloud])).run(39)
    assert finding(bench) is None
    assert finding(bench.run(20)) == "line 9-15 seems to be closed"


def test_it_is_found_on_an_unbalanced_grid_too():
    keys = village(1, single_phase=True)
    lines = keys["grid"]["lines"]
    lines.append(lines[0] | {"name": "tie", "from": "a8", "to": "b8", "in_service": False})
    bench = bench_of(keys | {"plant": {"closed": ["tie"], "open": ["b5-b6"]}}).run(40)
    assert "b5-b6" in finding(bench)
    assert bench.plant.state.voltage_max_pu < 1.051


@pytest.mark.parametrize("seed", [0, 2, 8])
@pytest.mark.parametrize("keys", [unknown_solar, wrong_impedances])
def test_other_errors_of_the_model_are_not_taken_for_a_switching(keys, seed):
    bench = bench_of(keys(seed))
    assert {finding(bench.run(1)) for _ in range(30)} == {None}
