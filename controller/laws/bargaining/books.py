"""What the utility keeps: settled slots, and the state of the open one."""

from typing import Annotated

from msgspec import Meta, Struct, structs

from controller.laws.bargaining.deal import Delivered, Settlement
from controller.laws.bargaining.settings import Prices, Protocol, Registers

_BACKWARD_READINGS = 20  # in a row show that the one before them was the wrong one

_Time = Annotated[int, Meta(ge=0, le=250_000_000_000)]  # as far as a date can be written


class Slot(Struct, frozen=True):
    """A stretch of the utility's calendar, in Unix seconds, and the terms announced for it."""

    start_s: _Time
    end_s: _Time
    protocol: Protocol
    prices: Prices


class SettledSlot(Struct, frozen=True):
    slot: Slot
    settlements: tuple[Settlement, ...]


class Account(Struct, frozen=True):
    """A user's last reading, what it delivered in the open slot, and its sums over closed ones."""

    registers: Registers
    delivered: Delivered = Delivered()
    surplus_ct: float = 0.0
    payment_ct: float = 0.0
    payoff_ct: float = 0.0
    backward_readings: int = 0

    def after_reading(self, new: Registers) -> "Account":
        """Only the rise within one series is credited, so nothing can be credited twice."""
        old, delivered = self.registers, self.delivered
        reactive_kvarh = new.reactive_kvarh - old.reactive_kvarh
        forgone_kwh = new.forgone_kwh - old.forgone_kwh
        if new.series == old.series:
            if min(reactive_kvarh, forgone_kwh) >= 0:
                delivered = Delivered(
                    delivered.reactive_kvarh + reactive_kvarh, delivered.forgone_kwh + forgone_kwh
                )
            elif self.backward_readings < _BACKWARD_READINGS:
                return structs.replace(self, backward_readings=self.backward_readings + 1)
        return structs.replace(self, registers=new, delivered=delivered, backward_readings=0)

    def after_paying(self, paid: Settlement) -> "Account":
        return structs.replace(
            self,
            delivered=Delivered(),
            surplus_ct=self.surplus_ct + paid.surplus_ct,
            payment_ct=self.payment_ct + paid.payment_ct,
            payoff_ct=self.payoff_ct + paid.payoff_ct,
        )


class Books(Struct, frozen=True):
    """All that a utility needs to carry on after a restart."""

    slot: Slot
    accounts: dict[str, Account]
    slots_settled: int = 0
    settled_until_s: _Time = 0  # the end of the last slot in the ledger


class Entry(Struct, frozen=True):
    """One write to the ledger. A slot is paid and its readings move on together, or not at all."""

    books: Books
    settled: SettledSlot | None = None
