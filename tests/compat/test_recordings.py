"""A recording of the release, begun in mid-run, replays to its end."""

import json

import pytest

from tests.compat.samples import LAWS, RELEASE

# The laws whose decisions a later correction changed, and which correction that is.
CORRECTED = {}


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
