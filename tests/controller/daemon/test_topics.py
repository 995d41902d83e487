"""The reference pages, tried on a real daemon."""

import asyncio
import json
import re
import shlex
from subprocess import PIPE

import jsonschema
import pytest

from testkit.support import ROOT, Watcher, need_program, until

DOCS = ROOT / "docs"
REFERENCE = (DOCS / "reference/topics.md").read_text()
EXAMPLES = re.findall(r"^\$ (mosquitto_\w+) (.*)\n(?:([^`].*)\n)?", REFERENCE, re.MULTILINE)


@pytest.fixture
async def daemon(mosquitto, node_file, start):
    feeder = {"reactance_pu_per_var": 4e-6, "resistance_pu_per_var": 4e-6, "buses": 3}
    law = {"kind": "consensus", "neighbours": [], "base_kva": 10, **feeder}
    keys = {"mqtt": {"url": mosquitto.url}, "http": {"listen": "0"}, "commands": True}
    with Watcher(mosquitto.port) as watcher:
        service = await start("run", node_file("pv18", law=law, **keys))
        await until(lambda: watcher.seen["pv18/peer"] and watcher.last("pv18/info").get("device"))
        service.watcher = watcher
        yield service


async def test_each_example_prints_what_is_shown_and_fits_its_schema(mosquitto, daemon):
    async def launch(program, arguments, *more):
        command = [need_program(program), *shlex.split(arguments), "-p", str(mosquitto.port), *more]
        return await asyncio.create_subprocess_exec(*command, stdout=PIPE)

    *listening, (publisher, order, _) = EXAMPLES
    assert len(listening) == 6
    listeners = [
        await launch(program, arguments, "-W", "60") for program, arguments, _ in listening
    ]
    answers = daemon.watcher.seen["pv18/command/result"]
    while any(listener.returncode is None for listener in listeners):
        # A listener does not say when it is ready, so events and answers must keep coming.
        assert await (await launch(publisher, order)).wait() == 0
        if (now := daemon.watcher.last("pv18/telemetry"))["mode"] != "paused" and answers:
            pause = {"id": str(now["seq"]), "action": "pause", "hold_s": 0.1}
            daemon.watcher.client.publish("voltmesh/elm-street/pv18/command", json.dumps(pause))
        await asyncio.sleep(0.1)

    for listener, (_, arguments, shown) in zip(listeners, listening, strict=True):
        printed = (await listener.stdout.read()).decode().strip()
        if not shown.startswith("{"):
            assert printed == shown
            continue
        message, example = json.loads(printed), json.loads(shown.replace(", ...", ""))
        assert list(message)[: len(example)] == list(example)
        leaf = shlex.split(arguments)[1].split("/", 3)[3].replace("/", "-")
        jsonschema.validate(message, json.loads((DOCS / "schemas" / f"{leaf}.json").read_text()))
        assert [key for key in message if f"`{key}`" not in REFERENCE and key not in example] == []
    assert (await until(lambda: answers))[0] == json.loads(listening[-1][2])
    command_schema = json.loads((DOCS / "schemas" / "command.json").read_text())
    jsonschema.validate(json.loads(shlex.split(order)[-1]), command_schema)


async def test_every_metric_is_in_the_manual(daemon):
    manual = (DOCS / "install/integrations.md").read_text()
    names = {key[0].removeprefix("voltmesh_") for key in await daemon.metrics("pv18")}
    assert len(names) > 15
    assert [name for name in names if not re.search(f"`{name}[`{{]", manual)] == []
