"""A real converter on a simulated bus: what it measures is what the bus gets, scaled."""

import asyncio
import logging
from dataclasses import dataclass

from protocols.device import DeviceError
from protocols.modbus.config import DeviceConfig
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from simulator.plant.terminal import Converter

log = logging.getLogger("voltmesh")

_GONE_AFTER_S = 3.0  # without a reading; then it counts as disconnected from the bus


@dataclass(frozen=True)
class Hardware:
    name: str
    device: DeviceConfig
    power_scale: float


async def follow_hardware(hardware: Hardware, converter: Converter, interval_s: float) -> None:
    """Until cancelled. The plant only reads: the node's daemon is the one that steers."""
    pool, clock = LinkPool(), asyncio.get_running_loop().time
    driver = Driver(hardware.device, pool, interval_s, read_only=True)
    read_s, is_gone = clock(), False
    try:
        while True:
            try:
                converter.outside = await _read_power(driver, hardware.power_scale)
                if is_gone:
                    log.info("%s: the converter in the loop answers again", hardware.name)
                read_s, is_gone = clock(), False
            except DeviceError as error:
                if not is_gone and clock() - read_s > _GONE_AFTER_S:
                    log.warning("%s: taken off the simulated bus: %s", hardware.name, error)
                    converter.outside, is_gone = (0.0, 0.0), True
            await asyncio.sleep(interval_s)
    finally:
        driver.close()
        pool.close()


async def _read_power(driver: Driver, scale: float) -> tuple[float, float]:
    measured = await driver.read()
    if measured.asleep:
        return 0.0, 0.0
    has_q = driver.info is not None and driver.info.reads_q
    if measured.p_w is None or (has_q and measured.q_var is None):
        raise DeviceError("the device gives no reading of P or Q")
    return scale * measured.p_w, scale * (measured.q_var or 0.0)
