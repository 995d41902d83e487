"""A simulated device's `Behaviour`, as far as it shows in its Modbus registers."""

from msgspec.structs import replace

from protocols.modbus.codec import Table
from simulator.devices.faults import Faults
from simulator.devices.sunspec import Family
from simulator.devices.unit import ILLEGAL_VALUE, RequestError, Unit
from simulator.plant.terminal import Terminal


class ServedTerminal(Unit):
    def __init__(self, terminal: Terminal, profile: str, family: Family, faults: Faults) -> None:
        if terminal.behaviour.timer == "none":
            faults = replace(faults, no_revert_timers=True)
        super().__init__(terminal, profile, family, faults, phases=terminal.phases)
        self._terminal = terminal
        self._shown_limit_w: float | None = None

    def read(self, table: Table, address: int, count: int) -> list[int]:
        self._note_request()
        return super().read(table, address, count)

    def write(self, address: int, words: list[int]) -> None:
        self._note_request()
        for control in self._terminal.behaviour.refuses or ():
            for way in self.bank.ways.get(control, ()):
                if address in (each.address for each in (way.value, way.enable) if each):
                    raise RequestError(ILLEGAL_VALUE)
        super().write(address, words)

    def _note_request(self) -> None:
        self._terminal.note_message()
        if (limit_w := self._terminal.standing_limit_w) != self._shown_limit_w:
            self._shown_limit_w = limit_w
            self._write_standing_limit(limit_w)

    def _write_standing_limit(self, limit_w: float | None) -> None:
        """As a grid operator's own controller would: with no timer."""
        for way in self.bank.ways.get("p_limit", ())[:1]:
            if way.timer is not None:
                self.bank.put(way.timer, 0)
            if (switch := way.enable) is not None:
                self.bank.put(switch, switch.disabled if limit_w is None else switch.enabled)
            unlimited_w = self._terminal.info.ratings.p_max_w or 0.0
            value = (unlimited_w if limit_w is None else limit_w) / way.unit[0]
            exponent = way.value.exponent(self.bank.tables["holding"]) or 0
            super().write(way.value.address, way.value.encode(value, exponent))
