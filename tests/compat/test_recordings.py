"""A recording of the release, begun in mid-run, replays to its end."""

import json

import pytest

from tests.compat.samples import LAWS, RELEASE

# The laws whose decisions a later correction changed, and which correction that is.
CORRECTED = {
    "consensus": "an output just below its limit no longer counts as curtailed",
}


@pytest.mark.parametrize("law", LAWS)
def test_a_recording_replays_to_its_end(law, command):
    path = RELEASE / "recordings" / f"{law}.jsonl"
    header, *cycles = path.read_text().splitlines()
    assert json.loads(header)["after_seq"] > 0
    ended = command("replay", path, "--json")
    assert ended.stderr == ""
    report = ended.document
    assert report["cycles"] == len(cycles)
    assert report["identical"] == (law not in CORRECTED), report["first_difference"]
    assert ended.status == (law in CORRECTED)
    assert report["replayed"]["modes"] == report["recorded"]["modes"]


def test_a_changed_constant_is_reported_and_the_replay_goes_on(command, monkeypatch):
    monkeypatch.setattr("controller.laws.volt_var._MAX_Q_SHARE", 0.2)
    report = command("replay", RELEASE / "recordings/volt-var.jsonl", "--json").document
    assert report["cycles"] == 12
    assert "setpoint.q_var" in report["first_difference"]["fields"]


def test_the_replay_of_a_user_s_law_says_what_it_cannot_show(command):
    ended = command("replay", RELEASE / "recordings/follow.jsonl")
    assert "a change to one of them does not show" in ended.stdout
