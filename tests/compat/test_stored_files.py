"""What users stored with the release opens whole, and still runs."""

import csv
import json
import shutil

import msgspec
import pytest
import yaml

from controller.config import load_coordinator, load_node
from controller.laws.registry import KINDS, find_law
from protocols.modbus.profile import load_profile
from protocols.mqtt import messages
from simulator.bench import Bench, simulate
from simulator.scenario import load_scenario
from tests.compat.samples import LAWS, RELEASE, lost, site_with_secrets, stored
from tests.compat.surface import key_paths

OPF = RELEASE / "scenarios/feedback-opf.yaml"
RELEASED_KINDS = {"none", "volt-var", "consensus", "feedback-opf", "bargaining", "population"}
RELEASED_KINDS |= {"dc-game", "schedule"}


def plain(struct):
    return json.loads(msgspec.json.encode(struct))


def with_defaults(value):
    if isinstance(value, msgspec.Struct):
        fields = msgspec.structs.fields(value)
        return {each.encode_name: with_defaults(getattr(value, each.name)) for each in fields}
    if isinstance(value, dict):
        return {key: with_defaults(item) for key, item in value.items()}
    return list(map(with_defaults, value)) if isinstance(value, tuple | list) else value


def test_there_are_samples_of_every_law():
    assert set(KINDS) >= RELEASED_KINDS == set(LAWS) - {"follow", "share-the-worst"}


def loaded_site(law, folder):
    return {
        path.stem: (load_coordinator if path.stem == "coordinator" else load_node)(path)
        for path in site_with_secrets(law, folder)
    }


@pytest.mark.parametrize("law", LAWS)
def test_provisioned_files_keep_every_value(law, tmp_path):
    for name, config in loaded_site(law, tmp_path).items():
        written = yaml.safe_load((tmp_path / f"{name}.yaml").read_text())
        written["mqtt"]["password_file"] = str(tmp_path / written["mqtt"]["password_file"])
        law_keys = {"kind": config.law_choice.kind, **with_defaults(config.law_choice.settings)}
        assert lost(written, with_defaults(config) | {"law": law_keys}) == []


@pytest.mark.parametrize("law", LAWS)
def test_provisioned_files_run_their_law(law, tmp_path, monkeypatch):
    scenario = load_scenario(RELEASE / "scenarios" / f"{law}.yaml")
    wanted = simulate(scenario)["final"]
    configs = loaded_site(law, tmp_path)
    coordinator = configs.pop("coordinator", None)
    monkeypatch.setattr("simulator.bench.run.check_fleet", lambda *_: (configs, coordinator))
    with Bench(scenario) as bench:
        final = bench.run().summary()["final"]
        assert set(bench.modes().values()) == {"active"}
    assert final["voltage_pu"] == pytest.approx(wanted["voltage_pu"], abs=1e-3)


@pytest.mark.parametrize("law", ["follow", "share-the-worst"])
def test_the_manual_s_laws_lower_the_voltage(law):
    summary = simulate(load_scenario(RELEASE / "scenarios" / f"{law}.yaml"))
    assert summary["final"]["voltage_max_pu"] < summary["initial"]["voltage_max_pu"] - 0.01


@pytest.mark.parametrize("path", sorted(RELEASE.glob("profiles/*")), ids=lambda path: path.stem)
def test_a_device_profile_keeps_its_controls(path):
    written = yaml.safe_load(path.read_text()).get("controls", {})
    assert set(plain(load_profile(str(path))).get("controls") or ()) == set(written)


def test_the_ledger_exports_the_same_rows(tmp_path, command):
    ledger = shutil.copy(RELEASE / "ledger.sqlite", tmp_path)
    before = list(csv.DictReader((RELEASE / "ledger.csv").read_text().splitlines()))
    now = list(csv.DictReader(command("ledger", ledger).stdout.splitlines()))
    assert len(before) >= 4
    assert lost(before, now) == []


def test_a_summary_keeps_its_keys(command):
    summary = command("sim", OPF, "--json").document
    assert key_paths(stored("study/sim.json")) - key_paths(summary) == set()


def test_a_study_replaces_an_old_one_and_keeps_its_keys_and_columns(tmp_path, command):
    out = shutil.copytree(RELEASE / "study", tmp_path / "study")
    assert command("compare", OPF, "--out", out, "--jobs", 1).status == 0
    summary = json.loads((out / "summary.json").read_text())
    assert key_paths(stored("study/summary.json")) - key_paths(summary) == set()
    for path in RELEASE.glob("study/*.csv"):
        before, now = (
            next(csv.reader(p.read_text().splitlines())) for p in (path, out / path.name)
        )
        assert now[: len(before)] == before


@pytest.mark.parametrize(
    ("topic", "kind"),
    [
        ("pv1/info", messages.Info),
        ("pv1/telemetry", messages.Telemetry),
        ("pv1/event", messages.Event),
        ("pv1/peer", messages.Peer),
        ("pv1/command", messages.Command),
        ("pv1/command/result", messages.CommandResult),
        ("coordinator/info", messages.Info),
        ("coordinator/telemetry", messages.CoordinatorTelemetry),
        ("coordinator/event", messages.Event),
        ("coordinator/peer/pv1", messages.Peer),
    ],
)
def test_a_payload_is_read_whole(topic, kind):
    payload = stored("payloads.json")[topic]
    assert lost(json.loads(payload), plain(msgspec.json.decode(payload, type=kind))) == []


@pytest.mark.parametrize("law", LAWS)
def test_a_law_s_messages_are_read_whole(law):
    """The recordings hold what a node heard, and what it sent."""
    header, *cycles = map(
        json.loads, (RELEASE / f"recordings/{law}.jsonl").read_text().splitlines()
    )
    law_type, cycle = find_law(header["config"]["law"]["kind"]), cycles[-1]
    heard_type = (law_type.Coordinator or law_type).Message
    payloads = [(each["payload"], heard_type) for each in cycle["snapshot"]["deliveries"]]
    payloads += [(cycle["decision"]["peer"], law_type.Message)] * bool(cycle["decision"]["peer"])
    assert bool(payloads) == (law not in ("none", "volt-var"))
    for text, kind in payloads:
        body = json.loads(msgspec.convert(text, bytes))["body"]
        assert lost(body, plain(msgspec.convert(body, kind))) == []
