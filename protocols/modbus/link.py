"""One TCP connection or serial line, shared by every unit behind it.

The frames, requests and serial transport are pymodbus's. Its client is not used: that hides why a
connection failed, has one timeout for all units, sleeps through a disconnect, and on RTU takes a
late reply for the next request's.
"""

import asyncio
import errno
import logging
import os
import socket
import time
from collections import defaultdict
from contextlib import suppress

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from protocols.device import DeviceError
from protocols.errors import InputError
from protocols.modbus.late_replies import LateReplies
from protocols.modbus.lookup import Lookup
from protocols.modbus.url import Endpoint, parse_url

# It reports each stray frame as an error; the driver reports what that comes to, once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

READ_FUNCTIONS = (3, 4)
EXCEPTION_BIT = 0x80
_MAX_BUFFER_BYTES = 1024
# Some devices ignore their first seconds on a connection, so silence must last to end one.
_DEAD_AFTER_S = 12.0
_DEAD_AFTER_REQUESTS = 3

_OPEN_CURES = {
    errno.ECONNREFUSED: "refused the connection: check the port, and that Modbus TCP is on",
    errno.EHOSTUNREACH: "cannot be reached: check the address, the cable and the power",
    errno.ENETUNREACH: "cannot be reached: this machine has no route to it",
    errno.ENOENT: "does not exist: check the path, and that the adapter is plugged in",
    errno.EACCES: "may not be opened: add this user to the group that owns it, often dialout",
    errno.EAGAIN: "is in use by another program",
    errno.EBUSY: "is in use by another program",
}
_REFUSALS = {
    1: "it does not know the function: check the profile",
    2: "no such register, or it is locked: check the profile, and that the device allows control",
    3: "it does not accept the value or the length",
    4: "it reports a failure of its own",
    5: "it is busy",
    6: "it is busy",
    10: "the gateway has no path to it: check the unit id",
    11: "the gateway got no answer from it: check the unit id",
    0x80: "it wants an installer's login first",
}


class SilenceError(DeviceError):
    """The link is up, but the unit gave no reply in time."""


class RefusedError(DeviceError):
    """The unit answered with a Modbus exception."""

    def __init__(self, who: str, function: int, code: int) -> None:
        verb = "read" if function in READ_FUNCTIONS else "write"
        cause = _REFUSALS.get(code, "a code of the maker's own")
        super().__init__(f"{who} refused a {verb} (exception {code}): {cause}")
        self.is_unreachable = code in (10, 11)
        self.is_permanent = code in (1, 2, 3)
        self.is_failure = code == 4
        self.is_busy = code in (4, 5, 6)


def _fits(reply: bytes, request: ModbusPDU) -> bool:
    function = request.function_code
    if len(reply) < 2 or reply[0] != function:
        return len(reply) >= 2 and reply[0] == function | EXCEPTION_BIT
    if function in READ_FUNCTIONS:
        return reply[1] == 2 * request.count <= len(reply) - 2
    return int.from_bytes(reply[1:3]) == request.address


class _Connection(asyncio.Protocol):
    """Hands the waiting request its own reply, and drops everything else."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._is_tcp = endpoint.scheme == "tcp"
        self._framer = (FramerSocket if self._is_tcp else FramerRTU)(DecodePDU(False))
        self._buffer = b""
        self._transaction = 0
        self._waiting: tuple[ModbusPDU, asyncio.Future[None], bool] | None = None
        self._reply: bytes | None = None
        self.transport: asyncio.Transport | None = None
        self.opened_at = self.heard_at = time.monotonic()
        self.unanswered = 0

    async def exchange(self, request: ModbusPDU, timeout_s: float, wary: bool) -> bytes | None:
        """None if the time ran out or the connection closed."""
        if self.transport is None:
            return None
        loop = asyncio.get_running_loop()
        self._transaction = self._framer.next_transaction_id(self._transaction)
        request.transaction_id = self._transaction
        if not self._is_tcp:
            self._buffer = b""  # line noise; a TCP stream must keep its place
        done: asyncio.Future[None] = loop.create_future()
        self._waiting, self._reply = (request, done, wary), None
        timer = loop.call_later(timeout_s, self._finish)
        self.unanswered += 1
        try:
            self.transport.write(self._framer.buildFrame(request))
            await done
            return self._reply
        finally:
            timer.cancel()
            self._waiting = None

    def data_received(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER_BYTES:]
        while self._buffer:
            used, unit, transaction, reply = self._framer.decode(self._buffer)
            if not used:
                return
            self._buffer = self._buffer[used:]
            if self._waiting is not None:
                request, _, wary = self._waiting
                addressed = (unit, transaction) == (request.dev_id, request.transaction_id)
                if addressed and _fits(reply, request):
                    self.heard_at, self.unanswered, self._reply = time.monotonic(), 0, reply
                    if not wary or reply[0] in READ_FUNCTIONS:
                        self._finish()

    def _finish(self) -> None:
        if self._waiting and not self._waiting[1].done():
            self._waiting[1].set_result(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self.transport = None
        self._finish()

    def close(self) -> None:
        if self.transport is not None:
            self.transport.abort()
        self.connection_lost(None)


class Link:
    """One request at a time: hold `lock` around `open` and `exchange`."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.lock = asyncio.Lock()
        self.epoch = 0  # counts the connections
        self.users = 0
        self.idle_since = 0.0
        self.late_replies: defaultdict[int, LateReplies] = defaultdict(
            LateReplies
        )  # by unit; RTU only
        self._connection = _Connection(endpoint)
        self._lookup = Lookup(endpoint.host)
        # RTU frames are told apart by a silence of 3.5 characters.
        self.frame_gap_s = max(38.5 / endpoint.baud, 0.00175) if endpoint.scheme == "rtu" else 0.0

    @property
    def is_open(self) -> bool:
        return self._connection.transport is not None

    @property
    def opened_at(self) -> float:
        return self._connection.opened_at

    async def open(self, timeout_s: float) -> None:
        if self.is_open:
            return
        where = self.endpoint
        connection = _Connection(where)
        try:
            async with asyncio.timeout(timeout_s):
                connection.transport = await self._open_transport(connection)
        except TimeoutError:
            if self._lookup.is_overdue:
                cure = "check the name server, or give the address"
                raise DeviceError(f"no answer for the name {where.host}: {cure}") from None
            raise DeviceError(f"{where} {_OPEN_CURES[errno.EHOSTUNREACH]}") from None
        except socket.gaierror:
            raise DeviceError(f"the name {where.host} is not known: check its spelling") from None
        except OSError as error:
            number = error.errno or errno.ENOTTY  # pyserial gives none for what is no serial port
            cure = _OPEN_CURES.get(number) or f"cannot be opened: {os.strerror(number)}"
            raise DeviceError(f"{where} {cure}") from None
        connection.opened_at = connection.heard_at = time.monotonic()
        self._connection = connection
        self.epoch += 1

    async def _open_transport(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        where = self.endpoint
        if where.scheme == "rtu":
            return await open_serial(where, protocol)
        connect = asyncio.get_running_loop().create_connection
        *others, last = await self._lookup.addresses()
        for address in others:
            with suppress(OSError):
                return (await connect(lambda: protocol, address, where.port))[0]
        return (await connect(lambda: protocol, last, where.port))[0]

    async def exchange(self, request: ModbusPDU, timeout_s: float, wary: bool = False) -> bytes:
        """The reply from its function code on. It may be an exception response.

        A refusal or a write's receipt looks the same whichever request it answers. A `wary`
        exchange waits its time out after one, and takes the last.
        """
        connection, where = self._connection, self.endpoint
        if where.scheme == "rtu":  # the longest request and reply take this long to send
            timeout_s += 270 * 11 / where.baud
        reply = await connection.exchange(request, timeout_s, wary)
        self.idle_since = time.monotonic()
        if reply is not None:
            return reply
        if connection.transport is None:
            if where.scheme == "rtu":
                raise DeviceError(f"{where} was closed: check that the adapter is plugged in")
            raise DeviceError(
                f"{where} closed the connection: it may be off for the night, "
                "or allow only one client and have another"
            )
        silent_s = self.idle_since - connection.heard_at
        if connection.unanswered >= _DEAD_AFTER_REQUESTS and silent_s >= _DEAD_AFTER_S:
            connection.close()  # a peer that lost power sends no reset
        also = "that Modbus is on" if where.scheme == "tcp" else "the baud rate, parity and wiring"
        raise SilenceError(
            f"unit {request.dev_id} at {where} does not answer: check the unit id, and {also}"
        )

    def close(self) -> None:
        self._connection.close()


async def open_serial(where: Endpoint, protocol: asyncio.Protocol) -> asyncio.Transport:
    import termios

    from pymodbus.transport.serialtransport import create_serial_connection

    loop = asyncio.get_running_loop()
    try:
        transport, _ = await create_serial_connection(
            loop, lambda: protocol, where.host, where.baud, 8, where.parity, where.stopbits, 0
        )
    except (ValueError, termios.error) as error:  # the port does not take these settings
        raise OSError(errno.EINVAL, str(error)) from None
    await asyncio.sleep(0)  # the transport starts to read on the loop's next turn
    return transport


class LinkPool:
    """Gives the drivers of one process the same link for the same place."""

    def __init__(self) -> None:
        self._links: dict[tuple[str, int], Link] = {}

    def get(self, url: str) -> Link:
        endpoint = parse_url(url)
        place = endpoint.host, endpoint.port
        if place not in self._links:
            self._links[place] = Link(endpoint)
        if self._links[place].endpoint != endpoint:
            raise InputError(f"{endpoint} is named twice with different settings; use one URL")
        self._links[place].users += 1
        return self._links[place]

    def close(self) -> None:
        for link in self._links.values():
            link.close()
