"""What tests of every kind share: outside programs, ports, and waiting on a condition."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import paho.mqtt.client as paho
import pytest

from voltmesh.ports import free_ports

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"  # third-party files; tests that need them skip without it
VOLTMESH = [sys.executable, "-m", "voltmesh"]


def need_program(name):
    """The path of a system program. Without it a test skips, or fails under CI."""
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {name}")
    return path


def wait_for(condition, timeout_s=60):
    """Poll until `condition()` is truthy, and return its value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not reached in {timeout_s} s: {condition}"
        time.sleep(0.02)
    return value


async def until(condition, timeout_s=60):
    """`wait_for` inside an event loop."""
    async with asyncio.timeout(timeout_s):
        while not (value := condition()):
            await asyncio.sleep(0.005)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def voltmesh(*args, timeout_s=240, **options):
    """Run a command to its end, as a user would."""
    result = subprocess.run(
        [*VOLTMESH, *map(str, args)], capture_output=True, text=True, timeout=timeout_s, **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


@contextmanager
def running(*args, **options):
    """A command in the background, ended on the way out."""
    process = subprocess.Popen([*VOLTMESH, *map(str, args)], **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.communicate(timeout=15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()


class Mosquitto:
    """An open broker on loopback that a test can kill and start again."""

    def __init__(self, folder):
        self.port = free_ports(1)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )

    def start(self):
        command = [need_program("mosquitto"), "-c", self._config]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_for(lambda: is_listening(self.port))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


class Watcher:
    """Everything on a broker, seen by a plain paho client. Keys are `<node>/<leaf>`."""

    def __init__(self, port):
        self.seen = defaultdict(list)
        self.subscribed = False
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe("voltmesh/#")
        self.client.on_subscribe = lambda *_: setattr(self, "subscribed", True)
        self.client.on_message = self._on_message
        self.client.reconnect_delay_set(1, 1)
        self.client.connect_async("127.0.0.1", port)

    def _on_message(self, _client, _userdata, message):
        try:
            value = json.loads(message.payload)
        except ValueError:
            value = message.payload.decode(errors="replace")
        self.seen[message.topic.split("/", 2)[2]].append(value)

    def last(self, key):
        """The newest payload, or an empty dict."""
        return self.seen[key][-1] if self.seen[key] else {}

    def __enter__(self):
        self.client.loop_start()
        wait_for(lambda: self.subscribed)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
