"""The plant in real time, each device behind its own Modbus server."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Iterable

from simulator.devices.server import DeviceServer, Unit
from simulator.grid.flow import FlowError
from simulator.plant.base import Plant
from simulator.plant.events import DeviceDown, Event, Timeline
from simulator.plant.hardware import Hardware, follow_hardware
from simulator.plant.served import ServedTerminal
from simulator.plant.spec import METER_UNIT, DeviceSpec, InverterSpec
from simulator.plant.tally import Tally
from simulator.plant.terminal import Terminal

log = logging.getLogger("voltmesh")

_TICKS_PER_PERIOD = 5
_TICK_RANGE_S = (0.01, 0.1)

OnEvent = Callable[[Event, bool], Awaitable[None]]


class LivePlant:
    """Device i, counting inverters first, listens on `port` + i. Use it in `async with`.

    It stands still at time 0 until `run` is called.
    """

    def __init__(
        self,
        plant: Plant,
        events: Iterable[Event],
        period_s: float,
        address: tuple[str, int],
        hardware: Iterable[Hardware] = (),
    ) -> None:
        self.plant = plant
        self._timeline = Timeline(events)
        self._tick_s = min(max(period_s / _TICKS_PER_PERIOD, _TICK_RANGE_S[0]), _TICK_RANGE_S[1])
        self._hardware = {item.name: item for item in hardware}
        specs: list[DeviceSpec] = [*plant.setup.inverters, *plant.setup.meters]
        self.servers = {
            spec.name: DeviceServer(self._units(spec), address[0], address[1] + index)
            for index, spec in enumerate(specs)
        }

    async def __aenter__(self) -> "LivePlant":
        for item in self._hardware.values():
            self.plant.converters[item.name].outside = (0.0, 0.0)
        self.plant.advance(0.0)
        try:
            for server in self.servers.values():
                await server.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(server.stop() for server in self.servers.values()))

    async def run(
        self,
        duration_s: float = math.inf,
        tally: Tally | None = None,
        on_event: OnEvent | None = None,
    ) -> None:
        """`on_event` also hears each event, for those that are not the plant's to carry out."""
        clock, plant = asyncio.get_running_loop().time, self.plant
        began_s = clock()
        followers = [
            asyncio.create_task(follow_hardware(item, plant.converters[item.name], self._tick_s))
            for item in self._hardware.values()
        ]
        try:
            while plant.time_s < duration_s:
                await asyncio.sleep(self._tick_s - (clock() - began_s) % self._tick_s)
                time_s = min(clock() - began_s, duration_s)
                for event, begins in self._timeline.due(time_s):
                    await self._apply(event, begins)
                    if on_event:
                        await on_event(event, begins)
                    if tally:
                        tally.restart_settling(time_s)
                if self._advance(time_s) and tally:
                    tally.add()
        finally:
            for follower in followers:
                follower.cancel()
            await asyncio.gather(*followers, return_exceptions=True)

    async def _apply(self, event: Event, begins: bool) -> None:
        self.plant.apply(event, begins)
        if isinstance(event, DeviceDown):
            server = self.servers[event.node]
            is_silent = self.plant.device(event.node).fault == "silent"
            await (server.stop() if is_silent else server.start())

    def _advance(self, time_s: float) -> bool:
        had_failed = self.plant.failure is not None
        try:
            self.plant.advance(time_s)
        except FlowError as error:
            if not had_failed:
                log.warning("at %.1f s, %s. The devices give no readings meanwhile", time_s, error)
            return False
        if had_failed:
            log.info("at %.1f s the power flow converges again", time_s)
        return True

    def _units(self, spec: DeviceSpec) -> list[Unit]:
        plant, device = self.plant, self.plant.device(spec.name)
        units = [] if spec.name in self._hardware else [_main_unit(spec, device)]
        if spec.name in plant.converters and (meter := plant.meters.get(spec.name)):
            profile = meter.profile or "sunspec"
            units.append(Unit(meter, profile, unit=METER_UNIT, phases=meter.phases))
        return units


def _main_unit(spec: DeviceSpec, device: Terminal) -> Unit:
    family = None
    if isinstance(spec, InverterSpec):
        family = spec.family or ("7xx" if spec.takes_p_target else None)
    profile = spec.profile or device.profile or "sunspec"
    return ServedTerminal(device, profile, family or "1xx", spec.faults)
