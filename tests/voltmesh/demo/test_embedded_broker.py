import sys
from subprocess import Popen

import paho.mqtt.client as paho

from testkit.support import Watcher, is_listening, wait_for
from voltmesh.ports import free_ports


def test_a_new_client_gets_the_retained_messages_of_its_own_subscriptions_only(request):
    port, heard = free_ports(1), []
    broker = Popen([sys.executable, "-m", "voltmesh.demo.broker", f"127.0.0.1:{port}"])
    request.addfinalizer(lambda: (broker.kill(), broker.wait()))
    wait_for(lambda: is_listening(port))
    with Watcher(port) as watcher:
        for node in ("pv1", "pv2"):
            watcher.client.publish(f"voltmesh/street/{node}/status", "online", retain=True)
        wait_for(lambda: watcher.last("pv2/status"))
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _client, _userdata, message: heard.append(message.topic)
        client.connect("127.0.0.1", port)
        client.subscribe("voltmesh/street/pv2/status")
        wait_for(lambda: client.loop(0.1) or heard)
        client.disconnect()
    assert heard == ["voltmesh/street/pv2/status"]
