"""Reads and writes for one unit on a link, at the pace that the unit needs."""

import asyncio
import time
from contextlib import suppress

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import register_message as messages

from protocols.modbus.codec import Table
from protocols.modbus.link import READ_FUNCTIONS, Link, RefusedError, SilenceError
from protocols.modbus.profile import Pacing

_READS = {
    "holding": messages.ReadHoldingRegistersRequest,
    "input": messages.ReadInputRegistersRequest,
}
_LEARNED_GAPS_S = (0.0, 0.07, 0.3, 1.1)
_BUSY_AFTER_WRITE_S = 1.5
_BUSY_RETRY_S = 0.05


class Channel:
    def __init__(self, link: Link, unit: int, pacing: Pacing) -> None:
        self.link = link
        self.pacing = pacing
        self._unit = unit
        self._epoch = 0
        self._written_at = -float("inf")
        self._other_write_function = False
        # RTU only: the lengths of the reads that went unanswered, oldest first.
        self._owed: list[int] = []
        self._answers_in_a_row = 0
        self._lone_answers = 0
        self._gap_level = 0

    def __str__(self) -> str:
        return f"unit {self._unit} at {self.link.endpoint}"

    async def open(self) -> None:
        async with self.link.lock:
            await self.link.open(max(self.pacing.timeout_s, 2.0))
        if self._epoch != self.link.epoch:
            self._epoch, self._gap_level = self.link.epoch, 0

    async def read(self, table: Table, address: int, count: int) -> list[int]:
        if count in self._owed:
            await self._flush_late_replies(table, address, count)
        request = _READS[table](address=address, count=count, dev_id=self._unit)
        return list((await self._ask(request)).registers)

    async def read_if_there(self, table: Table, address: int, count: int) -> list[int] | None:
        """None if there are no such registers. A unit that was answering gets a second chance."""
        try:
            if self._answers_in_a_row:
                with suppress(SilenceError):
                    return await self.read(table, address, count)
            return await self.read(table, address, count)
        except RefusedError as refusal:
            if refusal.is_permanent:
                return None
            raise

    async def write(self, address: int, words: list[int]) -> None:
        """One value goes in one request. Devices take a lone word by function 6, 16 or both."""
        single = (self.pacing.one_word_function == 6) != self._other_write_function
        try:
            await self._write(address, words, single and len(words) == 1)
        except RefusedError as refusal:
            if len(words) > 1 or not refusal.is_permanent:
                raise
            try:
                await self._write(address, words, not single)
            except RefusedError:
                raise refusal from None
            self._other_write_function = not self._other_write_function

    async def _write(self, address: int, words: list[int], single: bool) -> None:
        kind = (
            messages.WriteSingleRegisterRequest
            if single
            else messages.WriteMultipleRegistersRequest
        )
        try:
            await self._ask(kind(address=address, registers=words, dev_id=self._unit))
        finally:
            self._written_at = time.monotonic()

    async def _flush_late_replies(self, table: Table, address: int, count: int) -> None:
        """An RTU reply names no request, so a late one of the same length would pass for new.

        A unit answers in order. Once it has answered a later read of another length, nothing
        older is still on its way.
        """
        other = self._owed[-1]
        if other == count:
            nearest_first = [*range(count - 1, 0, -1), *range(count + 1, 126)]
            other = next((n for n in nearest_first if n not in self._owed), nearest_first[0])
        address = min(address, 0x10000 - other)
        await self._exchange(_READS[table](address=address, count=other, dev_id=self._unit))

    async def _ask(self, request: ModbusPDU) -> ModbusPDU:
        """A busy unit is asked once more, and for longer while it digests a write."""
        retried = False
        while (reply := await self._exchange(request)).isError():
            refusal = RefusedError(str(self), request.function_code, reply.exception_code)
            digesting = time.monotonic() - self._written_at < _BUSY_AFTER_WRITE_S
            if not refusal.is_busy or (retried and not digesting):
                raise refusal
            retried = True
            await asyncio.sleep(_BUSY_RETRY_S)
        return reply

    async def _exchange(self, request: ModbusPDU) -> ModbusPDU:
        link, pacing = self.link, self.pacing
        reading = request.function_code in READ_FUNCTIONS
        # These waits concern this unit alone, so they leave the line free for the others.
        await _sleep_until(link.opened_at + pacing.after_connect_s)
        if reading:
            await _sleep_until(self._written_at + pacing.after_write_s)
        async with link.lock:
            gap_s = max(pacing.request_gap_s, _LEARNED_GAPS_S[self._gap_level], link.frame_gap_s)
            await _sleep_until(link.idle_since + gap_s)
            owed = self._owed
            was_owed = reading and request.count in owed
            if reading and not was_owed and link.endpoint.scheme != "tcp":
                owed.append(request.count)
            try:
                reply = await link.exchange(request, pacing.timeout_s)
            except SilenceError:
                self._note_silence()
                raise
        self._answers_in_a_row += 1
        if reading and owed:
            # If this length was owed already, the reply may be the earlier request's.
            self._owed = owed[owed.index(request.count) :] if was_owed else []
        return reply

    def _note_silence(self) -> None:
        """A unit that answers only after each timeout wants more time between requests."""
        if self._answers_in_a_row:
            self._lone_answers = self._lone_answers + 1 if self._answers_in_a_row == 1 else 0
        self._answers_in_a_row = 0
        if self._lone_answers >= 2:
            self._lone_answers = 0
            self._gap_level = min(self._gap_level + 1, len(_LEARNED_GAPS_S) - 1)


async def _sleep_until(moment: float) -> None:
    if (wait_s := moment - time.monotonic()) > 0:
        await asyncio.sleep(wait_s)
