"""Serve units over Modbus TCP, RTU over TCP or a serial line, with the faults of the wire.

The frames and messages are pymodbus's. Its server is not used: that cannot refuse a connection or
hold a reply back, and it answers requests side by side, which no real device does.
"""

import asyncio
import time
from collections.abc import Sequence
from typing import Literal, cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from protocols.device import DeviceError
from protocols.errors import VoltmeshError
from protocols.modbus.link import READ_FUNCTIONS, open_serial
from protocols.modbus.serving.requests import listen, reply_to
from protocols.modbus.serving.unit import NO_SUCH_UNIT
from protocols.modbus.url import parse_url
from simulator.devices.faults import damaged
from simulator.devices.unit import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    RequestError,
    Served,
    Unit,
    is_nth,
)

__all__ = ["DeviceServer", "SerialServer", "Unit"]

Framing = Literal["tcp", "rtu"]
_AFTER_LATE_REPLY_S = 0.003  # so that a client sees the late one alone, as on a real line
_MAX_BUFFER_BYTES = 4096
_MAX_QUEUED_BYTES = 65_536


def _ids_of(unit: Served) -> list[int]:
    return [unit.unit, *(other.unit for other in unit.profile.other_units)]


def _id_at(unit: Served, address: int) -> int:
    others = unit.profile.other_units
    return next((each.unit for each in others if each.first <= address <= each.last), unit.unit)


class _Bus:
    """The units behind one port. Faults of the connection are those of the first unit."""

    def __init__(self, units: Sequence[Served], framing: Framing) -> None:
        self.units = {id_: unit for unit in units for id_ in _ids_of(unit)}
        self.host_unit = units[0]
        self.framing = framing
        self.sessions: set[_Session] = set()
        self.requests = 0
        self.connections = 0
        self.active_at = -float("inf")
        self._written_at: dict[int, float] = {}

    def is_dark(self) -> bool:
        try:
            unit = self.host_unit
            return unit.faults.offline_at_night and unit.is_asleep()
        except DeviceError:
            return False

    def is_too_soon(self) -> bool:
        return time.monotonic() - self.active_at < self.host_unit.faults.min_request_gap_s

    def answer(self, unit: Served, request: ModbusPDU, unit_id: int) -> ModbusPDU:
        try:
            if unit.profile.other_units and unit_id != _id_at(unit, request.address):
                raise RequestError(ILLEGAL_ADDRESS)
            if request.function_code in READ_FUNCTIONS:
                return self._read(unit, request)
            return self._write(unit, request)
        except RequestError as error:
            return ExceptionResponse(request.function_code, error.code)
        except DeviceError:
            return ExceptionResponse(request.function_code, DEVICE_FAILURE)

    def _read(self, unit: Served, request: ModbusPDU) -> ModbusPDU:
        written_at = self._written_at.get(unit.unit, -float("inf"))
        if time.monotonic() - written_at < unit.faults.busy_after_write_s:
            raise RequestError(DEVICE_FAILURE)
        return reply_to(request, unit)

    def _write(self, unit: Served, request: ModbusPDU) -> ModbusPDU:
        is_one_word_fc16 = request.function_code == 16 and len(request.registers) == 1
        if is_one_word_fc16 and unit.faults.refuses_one_word_fc16:
            raise RequestError(ILLEGAL_ADDRESS)
        reply = reply_to(request, unit)
        self._written_at[unit.unit] = time.monotonic()
        return reply

    def drop_sessions(self) -> None:
        for session in list(self.sessions):
            session.close()


class _Session(asyncio.Protocol):
    def __init__(self, bus: _Bus) -> None:
        self._bus = bus
        self._framer = (FramerSocket if bus.framing == "tcp" else FramerRTU)(DecodePDU(True))
        self._transport: asyncio.Transport | None = None
        self._buffer = b""
        self._opened_at = time.monotonic()
        self._unsent = b""  # replies leave in order, so a late one holds back the rest
        self._stall: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        bus = self._bus
        self._transport = cast(asyncio.Transport, transport)
        bus.connections += 1
        taken = bus.host_unit.faults.single_connection and bus.sessions
        if taken or bus.is_dark() or bus.is_too_soon():
            self.close()
        else:
            bus.sessions.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._bus.sessions.discard(self)
        self._transport = None
        if self._stall is not None:
            self._stall.cancel()

    def pause_writing(self) -> None:
        self.close()  # a client that sends and never reads

    def close(self) -> None:
        if self._transport is not None:
            self._transport.abort()
        self.connection_lost(None)

    def data_received(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER_BYTES:]
        echoes = self._bus.host_unit.faults.echoes_requests and self._bus.framing == "rtu"
        if echoes and self._transport is not None:
            self._transport.write(data)
        while self._buffer and self._transport is not None:
            used, unit_id, transaction, body = self._framer.decode(self._buffer)
            if not used:
                return
            self._buffer = self._buffer[used:]
            if body:
                self._serve(unit_id, transaction, body)

    def _serve(self, unit_id: int, transaction: int, body: bytes) -> None:
        bus = self._bus
        if bus.is_dark():
            self.close()
            return
        deaf = time.monotonic() - self._opened_at < bus.host_unit.faults.deaf_after_connect_s
        unit = bus.units.get(unit_id)
        if deaf or bus.is_too_soon() or (unit is None and bus.framing == "rtu"):
            return
        bus.active_at = time.monotonic()
        bus.requests += 1
        reply: ModbusPDU = ExceptionResponse(body[0], NO_SUCH_UNIT)
        if unit is not None:
            try:
                reply = bus.answer(unit, self._framer.decoder.decode(body), unit_id)
            except ModbusException:
                reply = ExceptionResponse(body[0], ILLEGAL_FUNCTION)
            is_gap = (
                isinstance(reply, ExceptionResponse) and reply.exception_code == ILLEGAL_ADDRESS
            )
            if is_gap and unit.faults.silent_on_gaps:
                return
        reply.dev_id, reply.transaction_id = unit_id, transaction
        frame, faults = self._framer.buildFrame(reply), (unit or bus.host_unit).faults
        is_spared = faults.damages_only_writes and body[0] in READ_FUNCTIONS
        if faults.damage and not is_spared and is_nth(bus.requests, faults.damage_every):
            frame = damaged(frame, faults.damage, bus.framing == "tcp")
        self._send(frame, unit or bus.host_unit)

    def _send(self, frame: bytes, unit: Served) -> None:
        faults, count = unit.faults, self._bus.requests
        was_late = bool(self._unsent)
        if self._stall is None:
            self._flush()
        if len(self._unsent) < _MAX_QUEUED_BYTES:
            self._unsent += frame
        if self._stall is not None or is_nth(count, faults.late_reply_every):
            return
        stall_s = faults.stall_s if is_nth(count, faults.stall_every) else 0.0
        if stall_s or was_late:
            loop = asyncio.get_running_loop()
            self._stall = loop.call_later(stall_s or _AFTER_LATE_REPLY_S, self._flush)
        else:
            self._flush()

    def _flush(self) -> None:
        if self._unsent and self._transport is not None:
            self._transport.write(self._unsent)
        self._unsent, self._stall = b"", None


class DeviceServer:
    """`start` may follow `stop`, as when a device is switched off and on."""

    def __init__(
        self, units: Sequence[Served], host: str, port: int, framing: Framing = "tcp"
    ) -> None:
        self.host = host
        self.port = port  # 0 takes a free one, which stands here after `start`
        self.bus = _Bus(units, framing)
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        if self._server is not None:
            return
        self._server = await listen(lambda: _Session(self.bus), self.host, self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
        for _ in range(3):  # a connection that was just accepted takes these turns to appear
            self.bus.drop_sessions()
            await asyncio.sleep(0)


class SerialServer:
    """The units on the serial line that an rtu:// URL names."""

    def __init__(self, units: Sequence[Served], url: str) -> None:
        self.bus = _Bus(units, "rtu")
        self._endpoint = parse_url(url)

    async def start(self) -> None:
        try:
            await open_serial(self._endpoint, _Session(self.bus))
        except OSError as error:
            raise VoltmeshError(f"cannot open {self._endpoint}: {error}") from None
        await asyncio.sleep(0)

    async def stop(self) -> None:
        self.bus.drop_sessions()
