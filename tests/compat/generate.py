"""Writes a release's samples with that release's own code. Do this once, when it is released.

Copy tests/compat into a checkout of the release, fill FOLDER with scenarios/, live.yaml and the
manual's laws in laws/, and run there:

    PYTHONPATH=.:FOLDER/laws python -m tests.compat.generate FOLDER BROKER_PORT

BROKER_PORT is that of a Mosquitto on this machine that needs no password.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from controller.config import RecordConfig
from controller.recording.recorder import Recorder
from simulator.bench import Bench
from simulator.scenario import load_scenario
from tests.compat import live_site, surface

CYCLES_BEFORE, CYCLES_KEPT = 14, 12


def voltmesh(*arguments):
    command = [sys.executable, "-m", "voltmesh", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def provision(scenario, out, scratch):
    """Without the secrets: a test writes its own."""
    voltmesh("provision", scenario, "--out", scratch, "--mqtt", "mqtt://127.0.0.1:1883")
    out.mkdir(parents=True)
    for path in scratch.glob("*.yaml"):
        shutil.copy(path, out)


def record(scenario, out, scratch):
    """The second file of a run, which begins with a checkpoint."""
    with Bench(load_scenario(scenario)) as bench:
        core = next(iter(bench.nodes.values())).core
        bench.run(CYCLES_BEFORE)
        recorder = Recorder(RecordConfig(str(scratch)), core)
        recorder._begin_file(after_seq=CYCLES_BEFORE)
        step = core.step

        def recorded_step(snapshot):
            decision = step(snapshot)
            recorder.add(snapshot, decision)
            return decision

        core.step = recorded_step
        bench.run(CYCLES_KEPT)
        recorder.close()
    out.parent.mkdir(exist_ok=True)
    shutil.copy(max(scratch.glob("*.jsonl")), out)


def study(folder, scratch):
    scenarios, out = folder / "scenarios", folder / "study"
    out.mkdir()
    voltmesh("sim", scenarios / "bargaining.yaml", "--out", scratch / "ledger")
    shutil.copy(next((scratch / "ledger").rglob("ledger.sqlite")), folder)
    (folder / "ledger.csv").write_text(voltmesh("ledger", folder / "ledger.sqlite"))
    (out / "sim.json").write_text(voltmesh("sim", scenarios / "feedback-opf.yaml", "--json"))
    voltmesh("compare", scenarios / "feedback-opf.yaml", "--out", scratch / "study")
    shutil.copy(scratch / "study/summary.json", out)
    for path in (scratch / "study").glob("*.csv"):
        (out / path.name).write_text("".join(path.read_text().splitlines(keepends=True)[:3]))


def main(folder, broker_port, scratch):
    for scenario in sorted(folder.glob("scenarios/*.yaml")):
        name = scenario.stem
        provision(scenario, folder / "sites" / name, scratch / f"site-{name}")
        record(scenario, folder / "recordings" / f"{name}.jsonl", scratch / f"record-{name}")
    study(folder, scratch)
    shutil.copytree("firmware_configs/devices", folder / "profiles")
    payloads, routes = live_site.observe(folder / "live.yaml", scratch, broker_port)
    documents = {
        "payloads": payloads,
        "routes": routes,
        "commands": surface.commands(),
        "modules": surface.modules(),
        "signatures": surface.signatures(),
    }
    for name, document in documents.items():
        (folder / f"{name}.json").write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), int(sys.argv[2]), Path(temporary))
