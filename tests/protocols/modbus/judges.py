"""Modbus clients that we did not write."""

import re
import subprocess

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from testkit.support import need_program


def scanned(port, unit=1):
    device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", port, timeout=30)
    device.scan()
    return device


def put(model, **values):
    for name, value in values.items():
        getattr(model, name).cvalue = value
        model.write()


def mbpoll(port, *args):
    """The values that it prints, and its exit status."""
    command = [need_program("mbpoll"), "-1", "-0", "-o", "10", "-p", port, *args]
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    return re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.MULTILINE), result.returncode
