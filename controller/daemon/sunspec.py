"""The Modbus TCP port on which the coordinator serves the fleet as one SunSpec inverter.

The frames are pymodbus's. Its server is not used, because that cannot refuse a client by address.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from controller.coordinator.sunspec import UNIT, FleetInverter
from controller.operator_settings import SunSpecConfig
from protocols.address import join_host_port, parse_host_port
from protocols.modbus.serving.requests import listen, reply_to
from protocols.modbus.serving.unit import ILLEGAL_FUNCTION, NO_SUCH_UNIT, RequestError

log = logging.getLogger("voltmesh")

MAX_CLIENTS = 32
_LONGEST_FRAME_BYTES = 260
_REFUSALS_LOGGED = 16  # addresses


class _Port:
    def __init__(self, config: SunSpecConfig, inverter: FleetInverter) -> None:
        self.inverter = inverter
        self.sessions: dict[asyncio.Transport, None] = {}  # the one that was used last is last
        self._config = config
        self._refused: set[str] = set()

    def admit(self, transport: asyncio.Transport) -> None:
        peer = transport.get_extra_info("peername")
        if peer is None or not self._config.admits(peer[0]):
            if peer and peer[0] not in self._refused and len(self._refused) < _REFUSALS_LOGGED:
                self._refused.add(peer[0])
                log.warning("coordinator: refused %s, which sunspec.clients lacks", peer[0])
            transport.abort()
            return
        # A client that vanishes never closes its connection, and must not lock the next one out.
        if len(self.sessions) >= MAX_CLIENTS:
            self.drop(next(iter(self.sessions)))
        self.sessions[transport] = None

    def drop(self, transport: asyncio.Transport) -> None:
        self.sessions.pop(transport, None)
        transport.abort()


class _Session(asyncio.Protocol):
    def __init__(self, port: _Port) -> None:
        self._port = port
        self._framer = FramerSocket(DecodePDU(True))
        self._buffer = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._port.admit(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.sessions.pop(self._transport, None)

    def pause_writing(self) -> None:
        self._port.drop(self._transport)  # a client that sends and never reads

    def data_received(self, data: bytes) -> None:
        sessions, transport = self._port.sessions, self._transport
        self._buffer += data
        while self._buffer and transport in sessions:
            sessions[transport] = sessions.pop(transport)
            used, unit, transaction, body = self._framer.decode(self._buffer)
            if not used:
                break
            self._buffer = self._buffer[used:]
            if body:
                reply = self._reply(unit, body)
                reply.dev_id, reply.transaction_id = unit, transaction
                transport.write(self._framer.buildFrame(reply))
        if len(self._buffer) > _LONGEST_FRAME_BYTES:  # it does not speak Modbus TCP
            self._port.drop(transport)

    def _reply(self, unit: int, body: bytes) -> ModbusPDU:
        try:
            if unit != UNIT:
                raise RequestError(NO_SUCH_UNIT)
            return reply_to(self._framer.decoder.decode(body), self._port.inverter)
        except RequestError as error:
            return ExceptionResponse(body[0], error.code)
        except ModbusException:
            return ExceptionResponse(body[0], ILLEGAL_FUNCTION)


@contextlib.asynccontextmanager
async def serving(
    config: SunSpecConfig | None, inverter: FleetInverter | None
) -> AsyncIterator[int | None]:
    """Gives the port, or None if the coordinator's file has no `sunspec`."""
    if config is None or inverter is None:
        yield None
        return
    host, number = parse_host_port(config.listen)
    port = _Port(config, inverter)
    server = await listen(lambda: _Session(port), host, number)
    number = server.sockets[0].getsockname()[1]
    access = "writable" if config.writable else "read-only"
    log.info("coordinator: SunSpec at %s, unit %d, %s", join_host_port(host, number), UNIT, access)
    try:
        yield number
    finally:
        server.close()
        for transport in list(port.sessions):
            port.drop(transport)
