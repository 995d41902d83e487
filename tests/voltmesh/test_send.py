"""`voltmesh send` against a node that is played by hand. test_security.py has it with daemons."""

import json
import signal

import pytest

from testkit.support import Watcher, voltmesh, wait_for

RESULT = "voltmesh/lab/pv/command/result"
NOWHERE = "mqtt://127.0.0.1:1"


def test_it_repeats_its_id_after_a_reconnect_and_takes_only_its_own_answer(mosquitto, processes):
    arguments = ("lab/pv", "set", "--p-w=3000", "--id=a", "--timeout-s=200", "--json")
    with Watcher(mosquitto.port) as node:
        node.client.publish(RESULT, '{"id": "a", "ok": true, "reason": "old"}', retain=True)
        wait_for(lambda: node.last("pv/command/result"))
        sender = processes.voltmesh("send", *arguments, "--mqtt", mosquitto.url)
        first = wait_for(lambda: node.last("pv/command"))
    sender.popen.send_signal(signal.SIGSTOP)  # or it might be back before the node is
    mosquitto.kill()
    mosquitto.start()
    with Watcher(mosquitto.port) as node:
        sender.popen.send_signal(signal.SIGCONT)
        assert wait_for(lambda: node.last("pv/command")) == first
        answer = {"id": "a", "ok": False, "reason": "mine"}
        for payload in (b"\xff", json.dumps(answer | {"id": "b", "ok": True}), json.dumps(answer)):
            node.client.publish(RESULT, payload)
        assert sender.popen.wait(60) == 1
    assert (first["id"], first["action"], first["p_w"]) == ("a", "set", 3000)
    assert json.loads(sender.log) == answer


def test_a_broker_that_is_away_is_reported_without_waiting_for_the_timeout():
    result = voltmesh("send", "lab/pv", "pause", "--mqtt", NOWHERE, "--timeout-s=7200")
    assert (result.returncode, "cannot connect" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("pv pause", "SITE/NODE"),
        ("lab/+ pause", "SITE/NODE"),
        ("lab/pv set --q-var nan", "--q-var"),
        ("lab/pv set --q-var 1 --hold-s 0", "--hold-s"),
        ("lab/pv limit --generation-w 1", "lab/coordinator"),
        ("lab/pv set --export-w 1", "--export-w"),
        ("lab/coordinator pause", "takes limit"),
        ("lab/coordinator limit --p-w 1", "--generation-w"),
        ("lab/coordinator limit --generation-w -1", "--generation-w"),
        ("lab/pv pause --timeout-s nan", "--timeout-s"),
        ("lab/pv pause --username a --password-file missing", "--password-file"),
    ],
)
def test_bad_arguments_are_refused_before_connecting(command, arguments, named):
    result = command("send", *arguments.split(), "--mqtt", NOWHERE)
    assert (result.status, named in result.stderr) == (2, True), result.stderr
