"""One TCP connection or serial line, shared by every unit behind it.

The frames, requests and serial transport are pymodbus's. Its client is not used: that hides why a
connection failed, has one timeout for all units, sleeps through a disconnect, and on RTU takes a
late reply for the next request's.
"""

import asyncio
import errno
import logging
import math
import os
import socket
import time
from collections import defaultdict
from contextlib import suppress

from pymodbus.pdu import ModbusPDU

from protocols.device import DeviceError
from protocols.errors import InputError
from protocols.modbus.connection import Connection
from protocols.modbus.late_replies import LateReplies
from protocols.modbus.lookup import Lookup
from protocols.modbus.patience import Patience
from protocols.modbus.replies import EXCEPTION_BIT as EXCEPTION_BIT
from protocols.modbus.replies import READ_FUNCTIONS as READ_FUNCTIONS
from protocols.modbus.replies import body_size, describe_damage
from protocols.modbus.url import Endpoint, parse_url

# It reports each stray frame as an error; the driver reports what that comes to, once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_BITS_PER_BYTE = 11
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


class UnreachableError(DeviceError):
    """The connection or the serial port cannot be opened."""


class SilenceError(DeviceError):
    """The link is up, but the unit gave no reply in time."""


class RefusedError(DeviceError):
    """The unit answered with a Modbus exception."""

    def __init__(self, who: str, function: int, code: int) -> None:
        verb = "read" if function in READ_FUNCTIONS else "write"
        cause = _REFUSALS.get(code, "a code of the maker's own")
        super().__init__(f"{who} refused a {verb} (exception {code}): {cause}")
        self.is_unreachable = code in (10, 11)
        self.was_refused = code not in (5, 10, 11)
        self.is_permanent = code in (1, 2, 3)
        self.is_failure = code == 4
        self.is_busy = code in (4, 5, 6)


class MalformedError(DeviceError):
    """Something arrived, but it is not a valid reply to the request."""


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
        self.units: set[int] = set()  # those that a driver controls or reads
        self._patience: defaultdict[int, Patience] = defaultdict(Patience)
        self._connection = self._new_connection()
        self._lookup = Lookup(endpoint.host)
        # RTU frames are told apart by a silence of 3.5 characters.
        self.frame_gap_s = max(38.5 / endpoint.baud, 0.00175) if endpoint.scheme == "rtu" else 0.0

    def _new_connection(self) -> Connection:
        return Connection(self.endpoint.scheme == "tcp", self._note_reply)

    def _note_reply(self, unit: int) -> None:
        self._patience[unit].heard(time.monotonic())

    def is_silent(self, unit: int) -> bool:
        """Whether its last request got no reply."""
        return self._patience[unit].is_silent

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
        connection = self._new_connection()
        try:
            async with asyncio.timeout(timeout_s):
                connection.transport = await self._open_transport(connection)
        except TimeoutError:
            if self._lookup.is_overdue:
                cure = "check the name server, or give the address"
                raise UnreachableError(f"no answer for the name {where.host}: {cure}") from None
            raise UnreachableError(f"{where} {_OPEN_CURES[errno.EHOSTUNREACH]}") from None
        except socket.gaierror:
            raise UnreachableError(
                f"the name {where.host} is not known: check its spelling"
            ) from None
        except OSError as error:
            number = error.errno or errno.ENOTTY  # pyserial gives none for what is no serial port
            cure = _OPEN_CURES.get(number) or f"cannot be opened: {os.strerror(number)}"
            raise UnreachableError(f"{where} {cure}") from None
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
            timeout_s += 270 * _BITS_PER_BYTE / where.baud
        reply = await connection.exchange(request, timeout_s, self._patience_s(request), wary)
        self.idle_since = time.monotonic()
        if reply is not None:
            if not wary:
                self._note_reply(request.dev_id)
            return reply
        if damaged := connection.damaged:
            connection.damaged = b""
            is_tcp = where.scheme == "tcp"
            if is_tcp and connection.unanswered >= _DEAD_AFTER_REQUESTS:
                connection.close()  # nothing older can arrive on a new connection
            raise MalformedError(
                f"unit {request.dev_id} at {where} sent a malformed reply: "
                + describe_damage(damaged, request, is_tcp)
            )
        self._patience[request.dev_id].missed(self.idle_since)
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

    def _patience_s(self, request: ModbusPDU) -> float:
        """Other units wait meanwhile. Over Modbus TCP slow replies are common, so one may pass."""
        patience, where = self._patience[request.dev_id], self.endpoint
        wait_s = patience.ask(time.monotonic())
        if len(self.units) < 2 or (where.scheme == "tcp" and not patience.is_silent):
            return math.inf
        # A gateway passes a reply on only when it has all of it.
        reply_bytes = 0 if where.scheme == "rtu" else body_size(request)
        return wait_s + (8 + 2 * len(request.registers) + reply_bytes) * _BITS_PER_BYTE / where.baud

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
