"""Recordings through the core again: whole, rotated, torn, damaged and forged."""

import csv
import gzip
import json
import os
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.recording.replay import Replay
from protocols.errors import InputError
from testkit.support import ROOT, voltmesh
from tests.controller.recording import laws
from tests.controller.recording.recorded import record

OWN = "tests.controller.recording.laws:"


def consensus(neighbour):
    feeder = {"reactance_pu_per_var": 4e-6, "resistance_pu_per_var": 4e-6, "buses": 3}
    return {"kind": "consensus", "neighbours": [neighbour], "base_kva": 10, **feeder}


def replayed(*paths, law=None):
    return list(Replay(law).steps(list(paths)))


def differing(steps):
    assert steps
    return [step.differences for step in steps if step.differences]


def with_header(path, change):
    header, rest = path.read_bytes().split(b"\n", 1)
    header = json.loads(header)
    change(header)
    path.write_bytes(json.dumps(header).encode() + b"\n" + rest)


def law_state(header):
    return header["checkpoint"][2]["supervisor"][2]["law"][3]


@pytest.mark.parametrize(
    ("law", "neighbour_law"),
    [
        ({"kind": "volt-var", "volt_watt": True}, None),
        (consensus("pv2"), consensus("pv1")),
        (OWN + "Hoarder", None),
        (OWN + "Failing", None),
    ],
    ids=["volt-var", "consensus", "hoarder", "failing"],
)
def test_each_rotated_file_replays_exactly_by_itself(tmp_path, law, neighbour_law):
    files, decisions = record(tmp_path, law, 750, 0.5, neighbour_law)
    assert {"active", "manual", "no-device"} <= {each.telemetry.mode for each in decisions}
    assert len(files) >= 6
    assert "000001" not in files[0].name
    assert 350_000 < sum(path.stat().st_size for path in files) <= 500_000
    steps = [step for path in files for step in replayed(path)]
    assert [step.replayed.setpoint for step in steps] == [
        decision.setpoint for decision in decisions[-len(steps) :]
    ]
    assert differing(steps) == differing(replayed(*files)) == []


def test_a_user_s_law_replays_in_another_process(tmp_path):
    files, _ = record(tmp_path, OWN + "Hoarder", max_mb=0.2)
    result = voltmesh("replay", files[-2], env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert (result.returncode, result.stderr) == (0, "")
    assert "all replayed exactly" in result.stdout


def test_a_changed_law_shows_at_its_first_cycle(tmp_path, monkeypatch):
    files, _ = record(tmp_path, OWN + "Hoarder", cycles=20)
    monkeypatch.setattr(laws, "GAIN", 0.31)
    first = next(step for step in replayed(*files) if step.differences)
    assert (first.line, first.recorded.telemetry.seq) == (4, 3)
    assert "setpoint.q_var" in first.differences


def test_the_command_reports_the_first_difference(tmp_path):
    (path,), decisions = record(tmp_path, cycles=20)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    lines[12]["decision"]["setpoint"]["q_var"] = 5
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    result = voltmesh("replay", path)
    assert result.returncode == 1
    assert f"cycle 12, 2027-01-15 08:00:11 UTC ({path}:13)" in result.stdout
    assert f"setpoint.q_var: recorded 5.0, now {decisions[11].setpoint.q_var}" in result.stdout


def test_another_law_decides_on_the_same_readings(tmp_path):
    record(tmp_path, "none", cycles=29)
    result = voltmesh(
        "replay", tmp_path, "--law", "volt-var", "--json", "--csv", tmp_path / "a.csv"
    )
    report = json.loads(result.stdout)
    assert (result.returncode, report["cycles"], report["differing_cycles"]) == (0, 29, 27)
    assert report["recorded"]["setpoints"] == {}
    assert report["replayed"]["modes"] == {"no-device": 2, "active": 27}
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    peak = max(rows[2:], key=lambda row: float(row["voltage_pu"]))
    on_the_curve_var = -4400 * (float(peak["voltage_pu"]) - 1.02) / 0.06
    assert float(peak["replayed_q_var"]) == pytest.approx(on_the_curve_var, rel=0.1)
    with pytest.raises(InputError, match=r"(?s)'neighbours' is missing.*--config"):
        replayed(*tmp_path.glob("*.jsonl"), law="consensus")


def test_runs_follow_each_other_in_one_folder(tmp_path):
    record(tmp_path, OWN + "Hoarder", cycles=10)
    files, _ = record(tmp_path, OWN + "Hoarder", cycles=7, boot="b2")
    steps = replayed(*files)
    assert (len(files), len(steps), differing(steps)) == (2, 17, [])


@pytest.mark.parametrize("filling", [b"", b"\0" * 300])
def test_a_file_torn_anywhere_loses_only_that_line(tmp_path, filling):
    (path,), _ = record(tmp_path, cycles=4)
    whole = path.read_bytes()
    for length in range(0, len(whole), 13):
        path.write_bytes(whole[:length] + filling)
        steps = replayed(path)
        assert len(steps) == max(whole[: length + 1].count(b"\n") - 1, 0)
        assert not any(step.differences for step in steps)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [*lines[:3], lines[3][:40] + b"\n", *lines[4:]], ":4: .*head -n 3"),
        (lambda lines: lines[:3] + lines[4:], ":4: expected cycle 3, and found 4"),
        (lambda lines: lines[1:], ":1: this is not the header"),
        (lambda lines: [gzip.compress(b"".join(lines))], ":1: .*unpacked"),
        (lambda lines: [lines[0].replace(b'"format":2', b'"format":3', 1)], "upgrade"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    (path,), _ = record(tmp_path, cycles=6)
    path.write_bytes(b"".join(damage(path.read_bytes().splitlines(keepends=True))))
    with pytest.raises(InputError, match=message):
        replayed(path)


@pytest.fixture(scope="module")
def rotated(tmp_path_factory):
    path = record(tmp_path_factory.mktemp("rotated"), cycles=40, max_mb=0.1)[0][1]
    return path, path.read_bytes()


@settings(max_examples=150)
@given(st.integers(0, 6000), st.sampled_from([b"", b"0", b'"', b"x", b"[", b"null", b"-", b"\xff"]))
def test_any_damage_is_an_input_error_or_a_result(rotated, at, put):
    path, whole = rotated
    path.write_bytes(whole[:at] + put + whole[at + 1 :])
    try:
        assert len(replayed(path)) >= whole.count(b"\n") - 2
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    "forged",
    [
        ["object", "subprocess:Popen", {}, {}],
        ["object", "logging:Logger", {}, {"name": "x"}],
        ["record", "controller.config:NodeConfig", {}],
        ["constant", "os:system"],
        ["constant", "controller.laws.registry:find_law"],
        ["method", ["same", 0], "step"],
        ["kept", "builtins:eval"],
        ["numpy", ["O", [1], "C", "AAAAAAAAAAA="]],
    ],
)
def test_a_checkpoint_cannot_name_code(tmp_path, forged):
    path = record(tmp_path, OWN + "Hoarder", cycles=70, max_mb=0.2)[0][1]
    with_header(path, lambda header: law_state(header).update(log=forged))
    with pytest.raises(InputError, match="cannot start from this file's checkpoint"):
        replayed(path)


@pytest.mark.parametrize("kind", ["bystander:Thing", "bystander.inner:Thing"])
def test_a_header_cannot_import_what_is_no_law(tmp_path, monkeypatch, kind):
    (tmp_path / "bystander").mkdir()
    for name in ("__init__", "inner"):
        (tmp_path / "bystander" / f"{name}.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    (path,), _ = record(tmp_path, cycles=3)
    with_header(path, lambda header: header["config"].update(law={"kind": kind}))
    with pytest.raises(InputError, match="name it with --law"):
        replayed(path)
    assert "bystander" not in sys.modules


def test_state_that_no_checkpoint_holds_is_named(tmp_path):
    files, _ = record(tmp_path, OWN + "Counting", cycles=50, max_mb=0.1)
    replay = Replay()
    assert differing(list(replay.steps(files[1:])))
    assert replay.doubts == ["a checkpoint cannot hold the state of core.supervisor.law.counter"]
    assert differing(replayed(*files)) == []


def test_a_state_past_the_limit_needs_the_earlier_files(tmp_path):
    files, _ = record(tmp_path, OWN + "Huge", cycles=20, max_mb=0.1)
    with pytest.raises(InputError, match=r"more than 100,000 values.*earlier files"):
        replayed(files[1])
    assert differing(replayed(*files)) == []


@pytest.mark.parametrize("name", ["gain", "gains", "weights", "window", "mixed", "nested"])
def test_a_value_changed_in_init_shows_in_a_later_file(tmp_path, monkeypatch, name):
    later = record(tmp_path, OWN + "Tuned", cycles=60, max_mb=0.1)[0][1]
    assert differing(replayed(later)) == []
    monkeypatch.setitem(laws.TUNING, name, laws.TUNING[name] + 1)
    assert "setpoint.q_var" in differing(replayed(later))[0]


def test_a_changed_constant_of_a_built_in_law_shows_in_a_later_file(tmp_path, monkeypatch):
    later = record(tmp_path, cycles=60, max_mb=0.1)[0][1]
    monkeypatch.setattr("controller.laws.volt_var._MAX_Q_SHARE", 0.2)
    assert "setpoint.q_var" in differing(replayed(later))[0]


def test_an_unknown_attribute_is_refused(tmp_path):
    later = record(tmp_path, cycles=60, max_mb=0.1)[0][1]
    with_header(later, lambda header: header["checkpoint"][2]["tracker"][2].update(window_s=1))
    with pytest.raises(InputError, match=r"core\.tracker has no attribute 'window_s'"):
        replayed(later)


def test_a_recording_imports_nothing_from_the_current_folder(tmp_path):
    source = "from controller.laws import Law\nopen('ran', 'w')\nclass Thing(Law): ...\n"
    (tmp_path / "planted.py").write_text(source)
    (path,), _ = record(tmp_path, cycles=3)
    with_header(path, lambda header: header["config"].update(law={"kind": "planted:Thing"}))
    assert "name it with --law" in voltmesh("replay", path, cwd=tmp_path).stderr
    assert not (tmp_path / "ran").exists()
    voltmesh("replay", path, "--law", "planted:Thing", cwd=tmp_path)
    assert (tmp_path / "ran").exists()
