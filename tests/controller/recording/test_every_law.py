"""Each built-in law on the bench: its files and messages fit the schemas, and it replays."""

import json
import re

import msgspec
import pytest

from controller.config import RecordConfig
from controller.node import NodeCore
from controller.recording import checkpoint
from controller.recording.names import Names
from controller.recording.recorder import Recorder
from controller.recording.replay import Replay
from controller.recording.saving import Saver
from simulator.bench import Bench
from simulator.plant.events import BrokerDown
from simulator.scenario import builtin_scenarios, load_scenario
from simulator.scenario.fleet import plan_fleet
from tests.voltmesh.test_schemas import validator
from voltmesh.schemas import built_in_laws


def scenario_with(kind):
    """One that is made for the law if there is one."""
    own = map(load_scenario, builtin_scenarios())
    found = next((scenario for scenario in own if scenario.law.kind == kind), None)
    return found or load_scenario("overvoltage", law=kind)


class Recorded:
    """Stands in for a node's core."""

    def __init__(self, core, folder):
        self._core = core
        self.recorder = Recorder(RecordConfig(str(folder), max_mb=0.3), core)

    def __getattr__(self, name):
        return getattr(self._core, name)

    def step(self, snapshot):
        decision = self._core.step(snapshot)
        self.recorder.add(snapshot, decision)
        return decision


@pytest.mark.parametrize("kind", built_in_laws())
def test_a_law_fits_the_schemas_and_replays_from_each_file(kind, tmp_path):
    scenario = scenario_with(kind)
    fleet = plan_fleet(scenario, "mqtt://127.0.0.1", ("127.0.0.1", 1))
    name, keys = next(each for each in fleet.nodes.items() if each[1]["law"]["kind"] == kind)
    validator("node").validate(json.loads(json.dumps(keys)))
    with Bench(scenario) as bench:
        node = bench.nodes[name]
        node.core = Recorded(node.core, tmp_path)
        bench.run(90)
        node.core.recorder.close()
        payloads = [node.decision.peer] if node.decision.peer else []
        if bench.coordinator:
            dispatch = bench.coordinator.dispatch
            payloads += [payload for _, payload in dispatch.messages]
            telemetry = json.loads(msgspec.json.encode(dispatch.telemetry))
            validator("coordinator-telemetry").validate(telemetry)
            validator("coordinator").validate(json.loads(json.dumps(fleet.coordinator)))
    for payload in payloads:
        validator("peer").validate(json.loads(payload))

    files = sorted(tmp_path.glob("*.jsonl"))
    assert len(files) >= 2
    for path in files:
        replay = Replay()
        assert [step.differences for step in replay.steps([path]) if step.differences] == []
        assert replay.doubts == []


def everything(core):
    """All that can be reached from it, declared or not, with what is shared written out."""
    saver = Saver(Names(core))
    saver._numbers = Forgetful()
    return saver.save(core)


class Forgetful(dict):
    def __contains__(self, _key):
        return False


@pytest.mark.parametrize("kind", built_in_laws())
def test_a_checkpoint_holds_all_state_and_no_name_from_the_code(kind):
    with Bench(scenario_with(kind)) as bench:
        core = next(n.core for n in bench.nodes.values() if n.config.law_choice.kind == kind)
        for outage in (False, True):
            if outage:
                bench.apply(BrokerDown(at_s=0))
            bench.run(15)
            text = json.dumps(checkpoint.take(core))
            assert re.findall(r'"(?:controller|protocols)\.[^"]*"|"_\w+":|\["object"', text) == []
            restored = checkpoint.start(NodeCore(core.config, core.boot))
            assert checkpoint.restore(restored, json.loads(text)) == []
            assert everything(restored) == everything(core)
