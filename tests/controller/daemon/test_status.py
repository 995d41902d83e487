"""A real daemon, seen through its port, its log and its recording."""

import asyncio
import json
import re
import resource
import socket
from pathlib import Path

import pytest

from testkit.support import Watcher, until, voltmesh
from voltmesh.ports import free_ports

ANY_PORT = {"listen": "127.0.0.1:0"}


async def test_health_status_metrics_and_log_follow_the_device(
    mosquitto, inverter, node_file, start
):
    mqtt = {"url": mosquitto.url, "username": "pv1", "password_env": "SECRET"}
    law = {"kind": "volt-var", "response_s": 0}
    path = node_file(http=ANY_PORT, mqtt=mqtt, law=law)
    daemon = await start("run", path, journal=True, env={"SECRET": "hunter2"})
    metrics = await daemon.metric_reaches(("voltmesh_cycles_total",), 40)
    assert await daemon.get("/healthz") == (200, '{"ok":true,"problems":[]}')
    assert metrics["voltmesh_voltage_volts",] == pytest.approx(241.5, abs=0.1)
    assert metrics["voltmesh_active_power_watts",] == 5000
    # 1.05 pu is half way down the curve, which ends at 44% of 10 kVA.
    assert metrics["voltmesh_reactive_power_setpoint_vars",] == pytest.approx(-2200, abs=20)
    assert (metrics["voltmesh_mode", "active"], metrics["voltmesh_mode", "fallback"]) == (1, 0)
    assert metrics["voltmesh_cycle_duration_seconds",] > 0
    assert (
        metrics["voltmesh_cycle_duration_seconds",] < metrics["voltmesh_cycle_busy_seconds_total",]
    )
    assert ("voltmesh_state_of_charge_percent",) not in metrics

    inverter.broken = True
    metrics = await daemon.metric_reaches(("voltmesh_mode", "no-device"), 1)
    assert metrics["voltmesh_modbus_errors_total", "device"] >= 1
    assert ("voltmesh_voltage_volts",) not in metrics
    code, health = await daemon.get("/healthz")
    assert code == 503
    assert "failure of its own" in json.loads(health)["problems"][0]

    inverter.broken = False
    mosquitto.kill()
    await daemon.logged("lost the connection")
    await daemon.metric_reaches(("voltmesh_healthy",), 1)
    metrics = await daemon.metric_reaches(("voltmesh_dropped_messages_total", "unsent"), 5)
    assert metrics["voltmesh_broker_connected",] == 0
    _, text = await daemon.get("/status")
    status = json.loads(text)
    assert (status["mode"], status["broker"]["connected"]) == ("active", False)
    assert status["info"]["device"]["serial"] == "S1"

    assert await daemon.stop() == 0
    assert "hunter2" not in text + daemon.log
    lines = daemon.log.splitlines()
    assert all(re.match("<[46]>", line) for line in lines)
    changes = [line for line in lines if "pv1: mode " in line]
    assert [line.split(":")[1] for line in changes[-3:]] == [
        *(" mode active", " mode no-device", " mode active")
    ]
    assert changes[-2].startswith("<4>")
    assert len([line for line in lines if "slow-cycle" not in line]) < 15


async def test_each_node_of_a_process_and_the_coordinator_has_its_own_port(
    mosquitto, node_file, start, tmp_path
):
    common = {
        "http": ANY_PORT,
        "mqtt": {"url": mosquitto.url},
        "law": "tests.controller.recording.laws:Led",
    }
    coordinator_file = tmp_path / "coordinator.yaml"
    coordinator_file.write_text(json.dumps(common | {"site": "elm-street", "period_s": 0.05}))
    coordinator = await start("coordinator", coordinator_file)
    nodes = await start("run", *(node_file(n, read_only=True, **common) for n in ("pv1", "pv2")))
    await coordinator.metric_reaches(("voltmesh_peers_heard",), 2, "coordinator")
    assert (await coordinator.get("/healthz", "coordinator"))[0] == 200
    for name in ("pv1", "pv2"):
        await nodes.metric_reaches(("voltmesh_peers_heard",), 1, name)
    with Watcher(mosquitto.port) as watcher:
        watcher.client.publish("voltmesh/elm-street/coordinator/peer/pv2", "{")
        malformed = ("voltmesh_dropped_messages_total", "malformed")
        await nodes.metric_reaches(malformed, 1, "pv2")
    assert (await nodes.metrics("pv1"))[malformed] == 0
    assert (await coordinator.stop(), await nodes.stop()) == (0, 0)


async def test_a_port_in_use_is_an_error_before_the_device_is_touched(inverter, node_file, start):
    port = free_ports(1)
    with socket.create_server(("127.0.0.1", port)):
        daemon = await start("run", node_file(http={"listen": f"127.0.0.1:{port}"}))
        assert await daemon.process.wait() == 1
    assert f"pv1's http.listen on 127.0.0.1:{port}: address already in use" in daemon.log
    assert inverter.commands == []


async def test_a_bad_request_is_refused_and_not_logged(node_file, start):
    daemon = await start("run", node_file(http=ANY_PORT))
    port = (await daemon.logged(r"127.0.0.1:(\d+)/status"))[1]
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET /status HTTP/1.1\r\nno colon\r\n\r\n")
    assert b" 400 " in await reader.readline()
    writer.close()
    assert (await daemon.get("/nothing"))[0] == 404
    await daemon.stop()
    assert all(" pv1: " in line for line in daemon.log.splitlines())


async def test_what_is_off_is_not_imported(node_file, start):
    daemon = await start("run", node_file(), env={"PYTHONPROFILEIMPORTTIME": "1"})
    await daemon.logged("mode active")
    imported = set(re.findall(r"\| +([\w.]+)$", daemon.log, re.MULTILINE))
    assert "controller.daemon" in imported
    assert not imported & {
        "aiohttp",
        "numpy",
        "typer",
        "controller.recording",
        "controller.daemon.status",
    }


async def test_a_killed_daemon_s_recording_replays(mosquitto, node_file, start, tmp_path):
    record = {"dir": "kept", "max_mb": 0.1}
    path = node_file(record=record, mqtt={"url": mosquitto.url}, commands=True, period_s=0.01)
    with Watcher(mosquitto.port) as watcher:
        daemon = await start("run", path)
        await until(lambda: watcher.last("pv1/telemetry").get("mode") == "active")
        command = {"id": "a", "action": "set", "q_var": 700, "hold_s": 600}
        watcher.client.publish("voltmesh/elm-street/pv1/command", json.dumps(command))
        await until(lambda: watcher.last("pv1/telemetry").get("mode") == "manual")
    await until(
        lambda: max(tmp_path.glob("kept/*"), default=Path()).name >= "pv1@elm-street.000016"
    )
    daemon.process.kill()
    await daemon.process.wait()
    assert not (tmp_path / "kept" / "pv1@elm-street.000001.jsonl").exists()
    result = await asyncio.to_thread(voltmesh, "replay", tmp_path / "kept", "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["identical"]) == (0, True)
    assert report["replayed"]["setpoints"]["q_var"]["max"] == 700


async def test_a_disk_that_takes_no_more_does_not_stop_control(inverter, node_file, start):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    path = node_file(record={"dir": "kept"}, http=ANY_PORT)
    daemon = await start("run", path, preexec_fn=limit_files, env={"PYTHONDONTWRITEBYTECODE": "1"})
    await daemon.metric_reaches(("voltmesh_alarm", "record-failed"), 1)
    inverter.volts = 215
    await until(lambda: (inverter.held("q") or 0) > 100)
    assert await daemon.stop() == 0
    assert daemon.log.count("record-failed") == 1
    result = await asyncio.to_thread(voltmesh, "replay", path.parent / "kept")
    assert "all replayed exactly" in result.stdout
