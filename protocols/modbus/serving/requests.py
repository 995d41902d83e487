"""From a Modbus request to its reply, and the port on which requests arrive."""

import asyncio
from collections.abc import Callable

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import register_message as messages

from protocols.address import join_host_port
from protocols.errors import VoltmeshError
from protocols.modbus.link import READ_FUNCTIONS
from protocols.modbus.serving.unit import ILLEGAL_FUNCTION, ILLEGAL_VALUE, RequestError, ServedUnit


def reply_to(request: ModbusPDU, unit: ServedUnit) -> ModbusPDU:
    """Raises RequestError."""
    function, address = request.function_code, request.address
    if function in READ_FUNCTIONS:
        if not 1 <= request.count <= 125:
            raise RequestError(ILLEGAL_VALUE)
        if function == 3:
            words = unit.read("holding", address, request.count)
            return messages.ReadHoldingRegistersResponse(registers=words)
        words = unit.read("input", address, request.count)
        return messages.ReadInputRegistersResponse(registers=words)
    if function not in (6, 16):
        raise RequestError(ILLEGAL_FUNCTION)
    words = list(request.registers)
    if not 1 <= len(words) <= 123 or (function == 16 and request.count != len(words)):
        raise RequestError(ILLEGAL_VALUE)
    unit.write(address, words)
    if function == 16:
        return messages.WriteMultipleRegistersResponse(address=address, count=len(words))
    return messages.WriteSingleRegisterResponse(address=address, registers=words)


async def listen(session: Callable[[], asyncio.Protocol], host: str, port: int) -> asyncio.Server:
    try:
        return await asyncio.get_running_loop().create_server(session, host, port)
    except OSError as error:
        cause = str(error.strerror or error).rpartition(": ")[2].lower()
        raise VoltmeshError(
            f"cannot listen on {join_host_port(host, port)}: {cause}; "
            "choose another address or port"
        ) from None
