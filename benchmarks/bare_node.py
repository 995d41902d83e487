"""The baseline: pymodbus and paho repeat a daemon's recorded traffic, and decide nothing."""

import asyncio
import itertools
import json
import sys
from pathlib import Path

import paho.mqtt.client as paho
from pymodbus.client import AsyncModbusTcpClient


async def main(plan: dict) -> None:
    broker = paho.Client(paho.CallbackAPIVersion.VERSION2)
    broker.connect("127.0.0.1", plan["broker_port"])
    broker.subscribe(plan["listens_to"])
    broker.loop_start()
    device = AsyncModbusTcpClient("127.0.0.1", port=plan["device_port"], retries=0)
    await device.connect()
    clock = asyncio.get_running_loop().time
    slot_s = clock()
    for requests in itertools.cycle(plan["cycles"]):
        for function, address, words in requests:
            if function == 3:
                await device.read_holding_registers(address, count=words[0])
            elif function == 6:
                await device.write_register(address, words[0])
            else:
                await device.write_registers(address, words)
        for topic, payload in plan["publishes"].items():
            broker.publish(topic, payload)
        slot_s += plan["period_s"]
        await asyncio.sleep(slot_s - clock())


asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
