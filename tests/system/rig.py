"""A provisioned site, run as real processes."""

import asyncio
import json
import os
import signal
import subprocess
from contextlib import ExitStack

import pytest
import yaml

from protocols.device import DeviceError
from protocols.modbus.config import DeviceConfig
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from protocols.mqtt.config import MqttConfig
from simulator.bench import simulate
from testkit.scenarios import hurried, saved, scenario_of, street
from testkit.support import ROOT, VOLTMESH, Watcher, need_program, voltmesh, wait_for
from voltmesh.ports import free_ports

NEAR_VAR = 100  # one percent of a house's rating
RAMP_VAR = 500  # in one cycle


class Process:
    """A program with a log file. It can be killed and started again."""

    def __init__(self, command, log_file, **options):
        self._command = [str(part) for part in command]
        self._log_file = log_file
        self._options = options | {
            "env": os.environ | {"PYTHONPATH": str(ROOT)} | options.get("env", {})
        }
        self.start()

    def start(self):
        """The log begins afresh."""
        with self._log_file.open("w") as log:
            options = {"stdout": log, "stderr": log} | self._options
            self.popen = subprocess.Popen(self._command, **options)

    @property
    def log(self):
        return self._log_file.read_text()

    def has_logged(self, text):
        is_running = self.popen.poll() is None
        assert text in self.log or is_running, self.log
        return text in self.log

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        self.popen.send_signal(signal.SIGCONT)
        try:
            return self.popen.wait(30)
        finally:
            self.kill()


class Processes(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.started = []

    def program(self, *command, **options):
        process = Process(command, self.folder / f"{len(self.started)}.log", **options)
        self.started.append(process)
        self.callback(self._end, process)
        return process

    def voltmesh(self, *arguments, **options):
        return self.program(*VOLTMESH, *arguments, **options)

    def _end(self, process):
        process.stop()
        assert "Traceback" not in process.log, process.log


def small_street(houses=3, **keys):
    """Long spans and full sun, so that each house has a Q well away from zero."""
    node = {"commands": True, "fallback": {"response_s": 0.5}, "limits": {"ramp_pct_per_s": 50}}
    return hurried(street(houses, span_km=0.3, **keys), period_s=0.1) | {"node": node}


class Site:
    """What `voltmesh provision` wrote for a scenario, and the means to run it."""

    def __init__(self, processes, keys, *options, url=None, plant_host="127.0.0.1"):
        self.processes, self.keys = processes, keys
        self.names = [inverter["name"] for inverter in keys["inverters"]]
        self.out = processes.folder / "site"
        self._scenario = saved(keys, processes.folder / "street.yaml")
        first = free_ports(1 + len(self.names))
        self._plant_at = plant_host, first + 1
        plant = "{}:{}".format(*self._plant_at)
        mqtt = url or f"mqtt://127.0.0.1:{first}"
        arguments = ("--out", self.out, "--mqtt", mqtt, "--plant", plant, *options)
        result = voltmesh("provision", self._scenario, *arguments, cwd=ROOT)
        assert result.returncode == 0, result.stderr
        self.url = self.file_of(self.names[0])["mqtt"]["url"]

    def file_of(self, node):
        return yaml.safe_load((self.out / f"{node}.yaml").read_text())

    def edit(self, node, **sections):
        keys = self.file_of(node)
        changed = {name: keys.get(name, {}) | section for name, section in sections.items()}
        return saved(keys | changed, self.out / f"{node}.yaml")

    def start_broker(self, folder="mosquitto"):
        config = self.out / folder / "mosquitto.conf"
        broker = self.processes.program(need_program("mosquitto"), "-c", config)
        wait_for(lambda: broker.has_logged(" running"))
        return broker

    def start_plant(self):
        host, port = self._plant_at
        return self.processes.voltmesh("plant", self._scenario, "--host", host, "--port", port)

    def start_node(self, node):
        return self.processes.voltmesh("run", self.out / f"{node}.yaml")

    def access(self, account, url=None):
        """An account's `mqtt` keys."""
        stem = self.out / "secrets" / account
        keys = {"url": url or self.url, "username": f"{account}@{self.keys['site']}"}
        keys["password_file"] = f"{stem}.password"
        if keys["url"].startswith("mqtts"):
            keys |= {"cert_file": f"{stem}.crt", "key_file": f"{stem}.key"}
            keys["ca_file"] = str(self.out / "ca.crt")
        return keys

    def watch(self, account="monitor", url=None):
        """A plain client that has subscribed to everything, and sees what the ACL lets it."""
        config = MqttConfig(**self.access(account, url))
        watcher = Watcher(config.address()[1])
        watcher.client.username_pw_set(config.username, config.password())
        if config.uses_tls:
            watcher.client.tls_set_context(config.tls_context())
        watcher.client.connect_async(*config.address())
        return self.processes.enter_context(watcher)

    def send(self, node, *arguments, account="operator", url=None, **changes):
        keys = self.access(account, url) | changes
        keys["mqtt"] = keys.pop("url")
        options = [f"--{key.replace('_', '-')}={value}" for key, value in keys.items() if value]
        return voltmesh("send", f"{self.keys['site']}/{node}", *arguments, *options)

    def device_q_var(self, node):
        """Asked of the plant itself, so it needs no daemon and no broker."""

        async def read():
            pool = LinkPool()
            config = DeviceConfig(self.file_of(node)["device"]["url"])
            driver = Driver(config, pool, 1.0, read_only=True)
            try:
                return (await driver.read()).q_var
            except DeviceError:
                return None
            finally:
                driver.close()
                pool.close()

        return asyncio.run(read())

    def simulated_q_var(self, law=None):
        """Where each node ends in virtual time, with no fault."""
        final = simulate(scenario_of(self.keys | {"duration_s": 60}, law))["final"]["inverters"]
        return {name: final[name]["q_var"] for name in self.names}


def is_near(q_var, wanted_var):
    return q_var == pytest.approx(wanted_var, abs=NEAR_VAR)


def converges(watcher, q_var):
    """Wait for ten new messages in a row from each node, all `active` and at its `q_var`."""
    counts = {name: len(watcher.seen[f"{name}/telemetry"]) for name in q_var}

    def is_there(name):
        latest = watcher.seen[f"{name}/telemetry"][counts[name] :][-10:]
        return len(latest) == 10 and all(
            sent["mode"] == "active" and is_near(sent["q_var"], q_var[name]) for sent in latest
        )

    try:
        wait_for(lambda: all(map(is_there, q_var)))
    except AssertionError:
        pytest.fail(f"{q_var} not reached: {[watcher.last(f'{n}/telemetry') for n in q_var]}")


def command(action="set", **keys):
    return json.dumps({"action": action, **keys})
