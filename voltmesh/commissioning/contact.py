"""First contact with a device, for a person who is waiting for the answer."""

from contextlib import suppress

from protocols.device import DeviceError, Measurement
from protocols.modbus.driver import Driver
from protocols.modbus.link import SilenceError
from protocols.modbus.maps import DeviceMap

_SILENT_TRIES = 3  # one for each SunSpec base; they also outlast a device that starts deaf
_MAX_TRIES = 10


async def identify(driver: Driver) -> DeviceMap:
    """Go on while the device answers at all, as the channel is then learning its pace."""
    silent_tries = 0
    for _ in range(_MAX_TRIES - 1):
        answers = driver.channel.answers
        try:
            return await driver.connect()
        except SilenceError:
            silent_tries = silent_tries + 1 if driver.channel.answers == answers else 0
            if silent_tries == _SILENT_TRIES:
                raise
    return await driver.connect()


async def measure(driver: Driver) -> Measurement:
    """One reading. A stray bad one is not worth giving up for."""
    for _ in range(2):
        with suppress(DeviceError):
            return await driver.read()
    await identify(driver)
    return await driver.read()
