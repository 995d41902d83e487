"""250 `feedback-opf` nodes over Mosquitto with TLS. The coordinator and the broker are killed.

`python -m benchmarks.outages 10` tries it with ten nodes.
"""

import asyncio
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from benchmarks.fleet import Scales
from benchmarks.measure import Row, cpu_s_of, process, resident_mb, slots_on_time
from controller.config import load_node
from protocols.mqtt.config import MqttConfig
from simulator.bench import Bench
from simulator.plant.base import Plant
from simulator.plant.events import BrokerDown, NodeDown, Outage
from simulator.plant.tally import is_in_band
from simulator.scenario import Scenario, load_scenario
from simulator.scenario.live import live_plant
from testkit.feedback_opf import random_feeder
from testkit.scenarios import saved
from testkit.support import VOLTMESH, is_listening, need_program, voltmesh, wait_for
from voltmesh.ports import free_ports

NODES = 250
_BUSES_FOR_A_NODE = 4
_NODES_IN_A_PROCESS = 25
_STEADY_S = 30
_OUTAGE_S = 20
_RECOVERED_FOR_S = 5
_SAME_OUTPUT = 0.01
_PATIENCE_S = 180
_MOST_RECOVERY_S = 60


@contextmanager
def _plant_in_a_thread(scenario: Scenario, port: int) -> Iterator[Plant]:
    """In this process, so that its true voltages can be seen while the broker is away."""
    live, stop = live_plant(scenario, "127.0.0.1", port), threading.Event()

    async def serve() -> None:
        async with live:
            running = asyncio.create_task(live.run())
            await asyncio.to_thread(stop.wait)
            running.cancel()

    thread = threading.Thread(target=asyncio.run, args=(serve(),))
    thread.start()
    try:
        wait_for(lambda: is_listening(port + len(scenario.nodes) - 1))
        yield live.plant
    finally:
        stop.set()
        thread.join()


class _Program:
    """A process that can be killed and started again."""

    def __init__(self, stack: ExitStack, *command: object) -> None:
        self._stack, self._command = stack, command
        self.start()

    def start(self) -> None:
        # Like a service. Linux would otherwise give the whole site one program's share of the CPU.
        self.popen = self._stack.enter_context(process(*self._command, start_new_session=True))


class _RealSite:
    """It runs on the files that `voltmesh provision --tls` writes, unchanged."""

    def __init__(self, stack: ExitStack, scenario_file: Path) -> None:
        scenario, out = load_scenario(str(scenario_file)), scenario_file.parent / "site"
        self.names = [node.name for node in scenario.nodes]
        port = free_ports(1 + len(self.names))
        places = "--mqtt", f"mqtt://127.0.0.1:{port}", "--plant", f"127.0.0.1:{port + 1}"
        voltmesh("provision", scenario_file, "--out", out, "--tls", *places).check_returncode()
        files = [out / f"{name}.yaml" for name in self.names]
        self.plant = stack.enter_context(_plant_in_a_thread(scenario, port + 1))
        config = out / "mosquitto/mosquitto.conf"
        self.broker = _Program(stack, need_program("mosquitto"), "-c", config)
        self.watcher = stack.enter_context(_monitor(out, load_node(files[0]).mqtt.url, scenario))
        self.coordinator = _Program(stack, *VOLTMESH, "coordinator", out / "coordinator.yaml")
        self.gateways = [
            _Program(stack, *VOLTMESH, "run", *files[first : first + _NODES_IN_A_PROCESS])
            for first in range(0, len(files), _NODES_IN_A_PROCESS)
        ]

    def pass_a_second(self) -> None:
        time.sleep(1)

    def are_all_active(self) -> bool:
        latest = (self.watcher.last(f"{name}/telemetry") for name in self.names)
        return all(
            each.get("mode") == "active" and each["time"] > time.time() - 3 for each in latest
        )

    def troubles(self) -> Counter[str]:
        latest = [self.watcher.last(f"{name}/telemetry") for name in (*self.names, "coordinator")]
        return Counter(w for each in latest for w in (each.get("mode"), *each.get("alarms", ())))

    def suffer(self, outage: Outage, begins: bool) -> None:
        program = self.broker if isinstance(outage, BrokerDown) else self.coordinator
        (program.popen.kill if begins else program.start)()


class _VirtualSite:
    def __init__(self, bench: Bench) -> None:
        self.plant, self.pass_a_second, self.suffer = bench.plant, bench.step, bench.apply
        self._modes = bench.modes

    def troubles(self) -> Counter[str]:
        return Counter(self._modes().values())

    def are_all_active(self) -> bool:
        return set(self._modes().values()) == {"active"}


def _monitor(out: Path, url: str, scenario: Scenario) -> Scales:
    stem = out / "secrets/monitor"
    files = {"password_file": f"{stem}.password", "cert_file": f"{stem}.crt"}
    files |= {"key_file": f"{stem}.key", "ca_file": str(out / "ca.crt")}
    config = MqttConfig(url, username=f"monitor@{scenario.site}", **files)
    watcher = Scales(config.address()[1])
    watcher.client.username_pw_set(config.username, config.password())
    watcher.client.tls_set_context(config.tls_context())
    return watcher


def _output_w(plant: Plant) -> float:
    return sum(unit.p_w for unit in plant.converters.values())


def _recovery_s(
    site: _RealSite | _VirtualSite, band_pu: tuple[float, float], least_w: float
) -> int:
    """Until all nodes are active, all buses are in the band and the output is back, for good."""
    good_s = 0
    for waited_s in range(1, _PATIENCE_S):
        site.pass_a_second()
        state = site.plant.state
        is_good = is_in_band(state.voltage_min_pu, state.voltage_max_pu, band_pu)
        is_good = is_good and site.are_all_active() and _output_w(site.plant) >= least_w
        good_s = good_s + 1 if is_good else 0
        if good_s > _RECOVERED_FOR_S:
            return waited_s - _RECOVERED_FOR_S
    raise RuntimeError(
        f"after {_PATIENCE_S} s the fleet gives {_output_w(site.plant):,.0f} W of {least_w:,.0f}, "
        f"at up to {state.voltage_max_pu:.4f} p.u.; modes and alarms: {dict(site.troubles())}"
    )


def _through(
    site: _RealSite | _VirtualSite, outage: Outage, band_pu: tuple[float, float]
) -> tuple[float, int]:
    """The highest true voltage while it lasts, and the seconds from its end to the recovery."""
    before_w, highest_pu = _output_w(site.plant), 0.0
    site.suffer(outage, True)
    for _ in range(_OUTAGE_S):
        site.pass_a_second()
        highest_pu = max(highest_pu, site.plant.state.voltage_max_pu)
    site.suffer(outage, False)
    return highest_pu, _recovery_s(site, band_pu, (1 - _SAME_OUTPUT) * before_w)


def _steady_rows(site: _RealSite, virtual_w: float) -> Iterator[Row]:
    count, watcher, began_s = len(site.names), site.watcher, time.time()
    pids = [each.popen.pid for each in (site.broker, site.coordinator, *site.gateways)]

    def counters() -> list[float]:
        return [watcher.messages.total(), watcher.bytes.total(), *map(cpu_s_of, pids)]

    before, age_s = counters(), 0.0
    psutil.cpu_percent()
    while (spent_s := time.time() - began_s) < _STEADY_S:
        site.pass_a_second()
        # Its telemetry follows its orders, so this shows orders that are late or held up.
        age_s = max(age_s, time.time() - watcher.last("coordinator/telemetry")["time"])
    busy_pct = psutil.cpu_percent()
    rates = ((now - was) / spent_s for now, was in zip(counters(), before, strict=True))
    messages, size, broker, coordinator, *gateways = rates
    seen = ([cycle["time"] for cycle in watcher.seen[f"{name}/telemetry"]] for name in site.names)
    tallies = [slots_on_time([at_s for at_s in each if at_s > began_s], 1) for each in seen]
    punctual, slots = map(sum, zip(*tallies, strict=True))
    yield Row(
        f"{count} `feedback-opf` nodes over Modbus and Mosquitto with TLS, at 1 s",
        f"{punctual / slots:.1%} of {slots:,} cycles on time; "
        f"{_output_w(site.plant) / 1e3:,.0f} kW; the machine is {busy_pct:.0f}% busy",
        f"{virtual_w / 1e3:,.0f} kW in virtual time",
        "99%",
        punctual >= 0.99 * slots,
    )
    yield Row("the age of the newest orders", f"up to {age_s:.1f} s", "", "under 2 s", age_s < 2)
    yield Row(
        "their cost",
        f"of a core, the nodes take {sum(gateways):.1%}, the broker {broker:.1%} and the "
        f"coordinator {coordinator:.1%}; the last two hold {resident_mb(pids[0]):.0f} and "
        f"{resident_mb(pids[1]):.0f} MB; {messages / count:.1f} messages and {size / count:.0f} "
        "bytes a node and second",
    )


def rows(folder: Path, nodes: int = NODES) -> Iterator[Row]:
    node = {"state_dir": str(folder / "state")}
    keys = random_feeder(0, _BUSES_FOR_A_NODE * nodes, nodes, node=node, duration_s=3600)
    scenario_file = saved(keys | {"noise": {"voltage_pu": 0.0002}}, folder / "feeder.yaml")
    scenario = load_scenario(str(scenario_file))
    band_pu = scenario.file.voltage_band_pu
    outages = {"coordinator": NodeDown(at_s=0, node="coordinator"), "broker": BrokerDown(at_s=0)}
    with Bench(scenario) as bench:
        virtual_w = _output_w(bench.run(2 * _STEADY_S).plant)
        virtual = {
            key: _through(_VirtualSite(bench), item, band_pu) for key, item in outages.items()
        }
    with ExitStack() as stack:
        site = _RealSite(stack, scenario_file)
        _recovery_s(site, band_pu, (1 - _SAME_OUTPUT) * virtual_w)
        yield from _steady_rows(site, virtual_w)
        for name, outage in outages.items():
            highest_pu, recovery_s = _through(site, outage, band_pu)
            yield Row(
                f"the {name} is killed for {_OUTAGE_S} s",
                f"up to {highest_pu:.3f} p.u.; recovered {recovery_s} s after its restart",
                "{:.3f} p.u. and {} s in virtual time".format(*virtual[name]),
                f"within {_MOST_RECOVERY_S} s",
                recovery_s <= _MOST_RECOVERY_S,
            )
        if any(each.popen.poll() is not None for each in site.gateways):
            raise RuntimeError("a process of nodes has ended")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="voltmesh-bench-") as place:
        for row in rows(Path(place), int(sys.argv[1])):
            print(row, flush=True)
