"""One open socket or serial port: it hands the waiting request its own reply, and nothing else."""

import asyncio
import time
from collections.abc import Callable

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from protocols.modbus.replies import (
    READ_FUNCTIONS,
    TCP_HEADER_BYTES,
    Frame,
    body_size,
    find_rtu_reply,
    find_tcp_reply,
    split_frames,
)

_MAX_BUFFER_BYTES = 1024
_QUIET_S = 0.15  # after this long without a byte, a damaged reply is complete
_LEAST_RECEIPT_BYTES = 4
_RECENT_TRANSACTIONS = 256


class Connection(asyncio.Protocol):
    """`on_late` hears the unit id of each reply that came after its request was given up."""

    def __init__(self, is_tcp: bool, on_late: Callable[[int], None]) -> None:
        self.transport: asyncio.Transport | None = None
        self.opened_at = self.heard_at = time.monotonic()
        self.unanswered = 0
        self.damaged = b""  # what came in the place of the last request's reply
        self._is_tcp = is_tcp
        self._on_late = on_late
        self._framer = (FramerSocket if is_tcp else FramerRTU)(DecodePDU(False))
        self._buffer = self._sent = b""
        self._transaction = 0
        self._echoes = False  # a two-wire adapter hears its own requests
        self._waiting: tuple[ModbusPDU, asyncio.Future[None], bool] | None = None
        self._reply: bytes | None = None
        self._quiet: asyncio.TimerHandle | None = None

    async def exchange(
        self, request: ModbusPDU, timeout_s: float, patience_s: float, wary: bool
    ) -> bytes | None:
        """None if no reply began within `patience_s`, or ended within `timeout_s`."""
        if self.transport is None:
            return None
        loop = asyncio.get_running_loop()
        self._transaction = self._framer.next_transaction_id(self._transaction)
        request.transaction_id = self._transaction
        self._buffer, self._sent = b"", self._framer.buildFrame(request)
        done: asyncio.Future[None] = loop.create_future()
        self._waiting, self._reply = (request, done, wary), None
        timers = [loop.call_later(timeout_s, self._finish)]
        if patience_s < timeout_s:
            timers.append(loop.call_later(patience_s, self._finish_if_silent, request))
        self.unanswered += 1
        try:
            self.transport.write(self._sent)
            await done
            if self._reply is None:
                late, self.damaged = self._sort_out(request)
                for frame in late:
                    self._on_late(frame.unit)
            return self._reply
        finally:
            for timer in filter(None, (*timers, self._quiet)):
                timer.cancel()
            self._waiting, self._buffer = None, b""

    def data_received(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER_BYTES:]
        if self._waiting is None:
            late, self._buffer = split_frames(self._buffer, self._is_tcp)
            for frame in late:
                self._on_late(frame.unit)
            return
        request, _, wary = self._waiting
        if self._quiet is not None:
            self._quiet.cancel()
        if (reply := self._find_reply(request)) is not None:
            self.heard_at, self.unanswered, self._reply = time.monotonic(), 0, reply
            if not wary or reply[0] in READ_FUNCTIONS:
                self._finish()
            return
        is_read = request.function_code in READ_FUNCTIONS
        framing_bytes = TCP_HEADER_BYTES if self._is_tcp else 3
        enough = body_size(request) + framing_bytes if is_read else _LEAST_RECEIPT_BYTES
        if len(self._sort_out(request)[1]) >= enough:
            self._quiet = asyncio.get_running_loop().call_later(_QUIET_S, self._finish)

    def _find_reply(self, request: ModbusPDU) -> bytes | None:
        data = self._buffer
        if not self._is_tcp:
            reply = find_rtu_reply(self._without_echo(request), request)
            if reply is not None and request.function_code != 6:
                self._echoes = self._sent in data
            return reply
        reply = find_tcp_reply(data, request, self._transaction)
        # A gateway that makes up its own transaction ids can only be trusted while nothing
        # older is on its way.
        if reply is None and self.unanswered == 1 and len(data) > TCP_HEADER_BYTES:
            transaction = int.from_bytes(data[:2])
            if not self._is_older(transaction):
                return find_tcp_reply(data, request, transaction)
        return reply

    def _without_echo(self, request: ModbusPDU) -> bytes:
        """Function 6 is confirmed with a copy of the request, so earlier requests have to tell."""
        if self._is_tcp or (request.function_code == 6 and not self._echoes):
            return self._buffer
        _, echo, after = self._buffer.partition(self._sent)
        if echo:
            return after
        return b"" if self._sent.startswith(self._buffer) and self._echoes else self._buffer

    def _is_older(self, transaction: int) -> bool:
        return (
            transaction > 0
            and 0 < (self._transaction - transaction) % 65_000 < _RECENT_TRANSACTIONS
        )

    def _sort_out(self, request: ModbusPDU) -> tuple[list[Frame], bytes]:
        """The late replies to other requests, and the bytes that are not even that."""
        data = self._without_echo(request)
        frames, rest = split_frames(data, self._is_tcp)
        if self._is_tcp:
            late = [frame for frame in frames if self._is_older(frame.transaction)]
        else:
            is_wary = self._waiting is not None and self._waiting[2]
            late = [frame for frame in frames if is_wary or frame.unit != request.dev_id]
        return late, rest if len(late) == len(frames) else data

    def _finish_if_silent(self, request: ModbusPDU) -> None:
        if self._reply is None and not self._sort_out(request)[1]:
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
