from simulator.bench import Bench
from simulator.scenario import load_scenario
from voltmesh.demo.board import headline


def headline_after(steps, law):
    nodes_only = {"kind": "feedback-opf", "model": "nodes"}
    scenario = load_scenario("overvoltage", law=law, laws={"nodes-only": nodes_only})
    with Bench(scenario) as bench:
        return headline(scenario, bench.run(steps).plant).plain


def test_the_headline_tells_the_nodes_from_the_buses_between_them():
    assert headline_after(30, "none").endswith("1.161 p.u.  OUT OF BAND")
    assert headline_after(30, "nodes-only").endswith("in band at every node, not at every bus")
    assert headline_after(30, "feedback-opf").endswith("1.050 p.u.  in band")
