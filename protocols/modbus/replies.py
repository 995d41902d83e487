"""Find a request's reply among the bytes that arrived, and say what is wrong if it is not there.

Gateways and adapters add bytes, echo requests and get header fields wrong. A reply is accepted
only where the rest of it leaves no doubt about whose it is and what it holds.
"""

import struct
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

READ_FUNCTIONS = (3, 4)
EXCEPTION_BIT = 0x80
TCP_HEADER_BYTES = 7
_ANY_UNIT = (0, 255)  # some gateways put one of these in every reply
_SHOWN_BYTES = 24
_RTU, _TCP = FramerRTU(DecodePDU(False)), FramerSocket(DecodePDU(False))


class Frame(NamedTuple):
    unit: int
    transaction: int  # 0 on RTU
    body: bytes  # from the function code on


def body_size(request: ModbusPDU) -> int:
    """Of the reply, if the request is carried out."""
    return 2 + 2 * request.count if request.function_code in READ_FUNCTIONS else 5


def _receipt(request: ModbusPDU) -> bytes:
    """A write is confirmed with its address, and its one word or its number of words."""
    function, words = request.function_code, request.registers
    return struct.pack(">BHH", function, request.address, words[0] if function == 6 else len(words))


def _body_at(data: bytes, start: int, request: ModbusPDU) -> bytes | None:
    """As many bytes as the reply must have, if they are there and have the right function code."""
    function = request.function_code
    if start >= len(data) or data[start] & ~EXCEPTION_BIT != function:
        return None
    size = body_size(request) if data[start] == function else 2
    return data[start : start + size] if start + size <= len(data) else None


def _is_consistent(body: bytes, request: ModbusPDU) -> bool:
    if body[0] & EXCEPTION_BIT:
        return True
    return body[1] == len(body) - 2 if body[0] in READ_FUNCTIONS else body == _receipt(request)


def find_tcp_reply(data: bytes, request: ModbusPDU, transaction: int) -> bytes | None:
    """The header's length and a read's byte count say the same, so one of them may be wrong."""
    marker, start = transaction.to_bytes(2) + b"\0\0", -1
    while (start := data.find(marker, start + 1)) >= 0:
        body = _body_at(data, start + TCP_HEADER_BYTES, request)
        if body is None or data[start + 6] not in (request.dev_id, *_ANY_UNIT):
            continue
        stated = int.from_bytes(data[start + 4 : start + 6]) - 1
        is_last = start + TCP_HEADER_BYTES + len(body) == len(data)
        if _is_consistent(body, request):
            if stated >= len(body) or is_last:
                return body
        elif body[0] in READ_FUNCTIONS and stated == len(body):
            return body
    return None


def find_rtu_reply(data: bytes, request: ModbusPDU) -> bytes | None:
    """The last one. The checksum tells it from noise, in whichever order its two bytes come."""
    start = len(data)
    while (start := data.rfind(request.dev_id, 0, start)) >= 0:
        body = _body_at(data, start + 1, request)
        if body is not None and _is_consistent(body, request):
            end = start + 1 + len(body)
            checksum = FramerRTU.compute_CRC(data[start:end]).to_bytes(2)
            if data[end : end + 2] in (checksum, checksum[::-1]):
                return body
    return None


def split_frames(data: bytes, is_tcp: bool) -> tuple[list[Frame], bytes]:
    """The well-formed frames at the start, and the bytes that are left."""
    frames = []
    while data:
        used, unit, transaction, body = (_TCP if is_tcp else _RTU).decode(data)
        if not (used and body):
            break
        frames.append(Frame(unit, transaction, body))
        data = data[used:]
    return frames, data


def describe_damage(data: bytes, request: ModbusPDU, is_tcp: bool) -> str:
    """What arrived in the place of a reply, and its likely cause."""
    shown = data[:_SHOWN_BYTES].hex(" ") + (" ..." if len(data) > _SHOWN_BYTES else "")
    cause = _tcp_damage(data, request) if is_tcp else _rtu_damage(data, request)
    return f"{cause} ({len(data)} bytes: {shown})"


def _tcp_damage(data: bytes, request: ModbusPDU) -> str:
    if len(data) < TCP_HEADER_BYTES + 2:
        return "it is cut short; check the gateway"
    if data[2:4] != b"\0\0":
        return "it is not Modbus TCP; check the port, or try rtu+tcp://"
    if int.from_bytes(data[:2]) != request.transaction_id:
        return "it has the wrong transaction id; check the gateway"
    if data[6] not in (request.dev_id, *_ANY_UNIT):
        return f"it comes from unit {data[6]}; check the unit id"
    return f"{_body_damage(data[TCP_HEADER_BYTES:], request)}; check the gateway"


def _rtu_damage(data: bytes, request: ModbusPDU) -> str:
    frames, _ = split_frames(data, is_tcp=False)
    if frames:
        return f"{_body_damage(frames[-1].body, request)}; check the adapter"
    is_short = data[0] == request.dev_id and len(data) < body_size(request) + 3
    cause = "it is cut short" if is_short else "its checksum is wrong"
    return f"{cause}; check the baud rate, parity, wiring and termination"


def _body_damage(body: bytes, request: ModbusPDU) -> str:
    function = request.function_code
    if body[0] & ~EXCEPTION_BIT != function:
        return f"it answers function {body[0] & ~EXCEPTION_BIT} and not {function}"
    if function in READ_FUNCTIONS:
        return f"it holds {len(body) - 2} bytes of data and not {2 * request.count}"
    return "it does not confirm what was written"
