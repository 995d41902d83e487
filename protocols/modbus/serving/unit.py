"""What a server needs from the device that it serves. This module imports no network code."""

from typing import Protocol

from protocols.modbus.codec import Table

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
NO_SUCH_UNIT = 11


class RequestError(Exception):
    """To be answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        self.code = code


class ServedUnit(Protocol):
    """Both raise RequestError to refuse."""

    def read(self, table: Table, address: int, count: int) -> list[int]: ...

    def write(self, address: int, words: list[int]) -> None: ...
