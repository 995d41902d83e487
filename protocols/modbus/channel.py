"""Reads and writes for one unit on a link, at the pace that the unit needs."""

import asyncio
import logging
import struct
import time
from contextlib import suppress

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import register_message as messages

from protocols.device import DeviceError
from protocols.modbus.codec import Table
from protocols.modbus.link import Link, MalformedError, RefusedError, SilenceError
from protocols.modbus.profile import OtherUnit, Pacing
from protocols.modbus.replies import EXCEPTION_BIT, READ_FUNCTIONS

log = logging.getLogger(__name__)

_READS = {
    "holding": messages.ReadHoldingRegistersRequest,
    "input": messages.ReadInputRegistersRequest,
}
_GAPS_S = (0.0, 0.07, 0.3, 1.1)
_ANSWERS_UNTIL_FASTER = 3600
_BUSY_AFTER_WRITE_S = 1.5
_BUSY_RETRY_S = 0.05


class Channel:
    def __init__(
        self, link: Link, unit: int, pacing: Pacing, other_units: tuple[OtherUnit, ...] = ()
    ) -> None:
        self.link = link
        self.pacing = pacing
        self.answers = 0
        self.seen: dict[Table, dict[int, int]] | None = None  # set it to keep all that is read
        self.learned_gap_s = 0.0
        self._unit = unit
        self._other_units = other_units
        link.units.add(unit)
        self._written_at = -float("inf")
        self._other_write_function = self._has_read_back = False
        self._answers_in_a_row = 0
        self._lone_answers = 0

    def __str__(self) -> str:
        return f"unit {self._unit} at {self.link.endpoint}"

    def unit_at(self, address: int) -> int:
        others = (each.unit for each in self._other_units if each.first <= address <= each.last)
        return next(others, self._unit)

    async def open(self) -> None:
        async with self.link.lock:
            await self.link.open(max(self.pacing.timeout_s, 2.0))

    async def read(self, table: Table, address: int, count: int) -> list[int]:
        request = _READS[table](address=address, count=count, dev_id=self.unit_at(address))
        try:
            reply = await self._ask(request)
        except MalformedError:
            if not self.link.is_open:
                raise
            reply = await self._ask(request)  # noise seldom strikes twice
        words = list(struct.unpack_from(f">{count}H", reply, 2))
        if self.seen is not None:
            self.seen[table].update(enumerate(words, address))
        return words

    async def read_if_there(
        self, table: Table, address: int, count: int, *, once: bool = False
    ) -> list[int] | None:
        """None if there are no such registers. A unit that was answering gets a second chance."""
        try:
            if self._answers_in_a_row and not once:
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
            await self._ask(kind(address=address, registers=words, dev_id=self.unit_at(address)))
        except MalformedError as damage:
            self._written_at = time.monotonic()
            await self._confirm(address, words, damage)
        finally:
            self._written_at = time.monotonic()

    async def _confirm(self, address: int, words: list[int], damage: MalformedError) -> None:
        """A write whose receipt is damaged counts if the registers now hold what was written."""
        try:
            found = await self.read("holding", address, len(words))
        except DeviceError:
            raise damage from None
        if found != words:
            raise MalformedError(f"{damage}; register {address} does not hold the new value")
        if not self._has_read_back:
            self._has_read_back = True
            log.warning("%s. The write took effect, so such writes are read back", damage)

    async def _ask(self, request: ModbusPDU) -> bytes:
        """A busy unit is asked once more, and for longer while it digests a write."""
        retried = False
        while (reply := await self._exchange(request))[0] & EXCEPTION_BIT:
            who = f"unit {request.dev_id} at {self.link.endpoint}"
            refusal = RefusedError(who, request.function_code, reply[1])
            digesting = time.monotonic() - self._written_at < _BUSY_AFTER_WRITE_S
            if not refusal.is_busy or (retried and not digesting):
                raise refusal
            retried = True
            await asyncio.sleep(_BUSY_RETRY_S)
        return reply

    async def _exchange(self, request: ModbusPDU) -> bytes:
        link, pacing = self.link, self.pacing
        count = request.count if request.function_code in READ_FUNCTIONS else None
        ready_at = link.opened_at + pacing.after_connect_s
        if count:
            ready_at = max(ready_at, self._written_at + pacing.after_write_s)
        if (wait_s := ready_at - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)  # it concerns this unit alone, so the line stays free
        async with link.lock:
            if link.endpoint.scheme == "tcp":
                return await self._send(request, wary=False)
            if count and (other := link.late_replies[request.dev_id].clearing_length(count)):
                address = min(request.address, 0x10000 - other)
                clearing = type(request)(address=address, count=other, dev_id=request.dev_id)
                await self._send_rtu(clearing, other)
            return await self._send_rtu(request, count)

    async def _send_rtu(self, request: ModbusPDU, count: int | None) -> bytes:
        late_replies = self.link.late_replies[request.dev_id]
        wary = late_replies.is_behind
        maybe_older = late_replies.asked(count)
        reply = await self._send(request, wary)
        late_replies.answered(count, maybe_older and not reply[0] & EXCEPTION_BIT)
        return reply

    async def _send(self, request: ModbusPDU, wary: bool) -> bytes:
        link = self.link
        gap_s = max(self.pacing.request_gap_s, self.learned_gap_s, link.frame_gap_s)
        if (wait_s := link.idle_since + gap_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        try:
            reply = await link.exchange(request, self.pacing.timeout_s, wary)
        except SilenceError:
            self._note_silence()
            raise
        self.answers += 1
        self._answers_in_a_row += 1
        if self._answers_in_a_row % _ANSWERS_UNTIL_FASTER == 0:  # the trouble may have passed
            self.learned_gap_s = max(s for s in _GAPS_S if s < self.learned_gap_s or not s)
        return reply

    def _note_silence(self) -> None:
        """A unit that answers only after each timeout wants more time between requests."""
        if self._answers_in_a_row:
            self._lone_answers = self._lone_answers + 1 if self._answers_in_a_row == 1 else 0
        self._answers_in_a_row = 0
        tried_s = max(self.learned_gap_s, self.pacing.request_gap_s)
        if self._lone_answers >= 2 and tried_s < _GAPS_S[-1]:
            self._lone_answers = 0
            self.learned_gap_s = min(s for s in _GAPS_S if s > tried_s)
            log.warning(
                "%s drops requests that follow closely; now leaving %g s. "
                "If that helps, set request_gap_s to it",
                self,
                self.learned_gap_s,
            )
