"""The words that a Modbus server holds, read and written as numbers."""

from collections.abc import Iterable

from protocols.modbus.codec import Register
from protocols.modbus.reading import Tables, value_of


class RegisterImage:
    def __init__(self) -> None:
        self.tables: Tables = {"holding": {}, "input": {}}
        self.writable: dict[int, range] = {}  # for each word, all the words of its value

    def get(self, register: Register | None) -> float | None:
        return value_of(register, self.tables)

    def put(self, register: Register, value: float | None) -> None:
        words = self.tables[register.table or "holding"]
        encoded = register.encode(value, register.exponent(words) or 0)
        words.update(enumerate(encoded, register.address))

    def put_scaled(
        self, values: Iterable[tuple[Register, float | None]], least: float, coarser: int = 0
    ) -> None:
        """Store values that share a scale factor: the finest that holds them and `least`."""
        values = list(values)
        if values and (register := values[0][0]).scale_factor_at is not None:
            most = max(least, *(abs(value or 0) for _, value in values))
            exponent = -3
            while exponent < 10 and not register.holds(most / 10.0**exponent * _sign(register)):
                exponent += 1
            words = self.tables[register.table or "holding"]
            words[register.scale_factor_at] = min(exponent + coarser, 10) & 0xFFFF
        for register, value in values:
            self.put(register, value)

    def allow_writes(self, register: Register, value: float) -> None:
        if register.scale_factor_at is not None:
            self.tables["holding"].setdefault(register.scale_factor_at, -2 & 0xFFFF)
        if register.address not in self.writable:
            self.put(register, value)
        self.writable.update(dict.fromkeys(register.span, register.span))


def _sign(register: Register) -> int:
    return 1 if register.scale > 0 else -1
