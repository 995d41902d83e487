"""The utility's half of the bargain: announce each slot's prices, and pay for what was measured."""

from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

from controller.laws import (
    CoordinatorContext,
    CoordinatorLaw,
    CoordinatorView,
    Heard,
    Orders,
    Store,
)
from controller.laws.bargaining.books import Account, Books, Entry, SettledSlot, Slot
from controller.laws.bargaining.deal import Delivered, Worth, settle
from controller.laws.bargaining.settings import Prices, Statement, UtilitySettings

_SAVE_EVERY_S = 60.0
_MOST_USERS_LISTED = 250  # in the report, which goes out every cycle; the ledger has all
_LATE_CYCLES = 8  # by which a slot's first reading may be older than the slot


class Utility(CoordinatorLaw[UtilitySettings]):
    Settings = UtilitySettings
    Message = Prices

    def __init__(self, settings: UtilitySettings, context: CoordinatorContext) -> None:
        super().__init__(settings, context)
        books: Books | None = context.recalled
        self._slot = books.slot if books else None
        self._accounts = dict(books.accounts) if books else {}
        self._slots_settled = books.slots_settled if books else 0
        self._settled_until_s = books.settled_until_s if books else 0
        self._clock_offset_s: float | None = None  # the calendar less the monotonic clock
        self._jumped_s = inf  # when the calendar left that offset, on the monotonic clock
        self._opened_s = inf  # on the monotonic clock
        self._saved_s = -inf

    @classmethod
    def standby_refusal(cls, settings: UtilitySettings) -> str:
        return (
            "bargaining keeps a ledger, and a second machine with a ledger of its own could pay "
            "for the same energy twice; run one coordinator, and let systemd restart it"
        )

    @classmethod
    def open_store(cls, settings: UtilitySettings, folder: Path) -> Store:
        from controller.laws.bargaining.ledger import Ledger  # a node has no use for SQLite

        return Ledger.open_or_create(folder / settings.ledger)

    def step(self, view: CoordinatorView) -> Orders:
        self._opened_s = min(self._opened_s, view.now_s)
        slot = self._slot or self._next_slot(view.time_s, not_before_s=0)
        has_new_series = self._take_readings(view.inbox)
        settled = None
        age_s = view.now_s - self._opened_s
        jump_s = self._doubtful_jump_s(view)
        if not jump_s:
            # Where the calendar has been set back, slots last twice as long until it has caught up.
            if view.time_s >= slot.end_s or age_s >= 2 * self.settings.slot_s:
                settled = self._settle(slot, age_s)
                slot, self._opened_s = self._next_slot(view.time_s, slot.end_s), view.now_s
            elif view.time_s < slot.start_s > self._settled_until_s:  # opened by a wrong clock
                slot = self._next_slot(view.time_s, self._settled_until_s)
        self._slot = slot
        records = []
        if settled or has_new_series or view.now_s - self._saved_s >= _SAVE_EVERY_S:
            self._saved_s = view.now_s
            books = Books(slot, dict(self._accounts), self._slots_settled, self._settled_until_s)
            records.append(Entry(books, settled))
        return Orders(
            broadcast=slot.prices,
            alarms=self._alarms(view, slot, jump_s),
            report=self._feeder_report(view.inbox, slot.prices) | self._money_report(),
            records=records,
        )

    def _doubtful_jump_s(self, view: CoordinatorView) -> float:
        """A jump of the calendar by more than a slot is believed once it has lasted for a slot.

        A settled slot is never changed, so until then none is settled.
        """
        offset_s, slot_s = view.time_s - view.now_s, self.settings.slot_s
        jump_s = 0.0 if self._clock_offset_s is None else offset_s - self._clock_offset_s
        if abs(jump_s) > slot_s:
            self._jumped_s = min(self._jumped_s, view.now_s)
            if view.now_s - self._jumped_s < slot_s:
                return jump_s
        self._clock_offset_s, self._jumped_s = offset_s, inf
        return 0.0

    def _next_slot(self, time_s: float, not_before_s: int) -> Slot:
        settings, length_s = self.settings, self.settings.slot_s
        start_s = max(int(time_s // length_s) * length_s, not_before_s)
        end_s = (start_s // length_s + 1) * length_s
        return Slot(start_s, end_s, settings.protocol, settings.prices_at(time_s))

    def _take_readings(self, inbox: Mapping[str, Heard]) -> bool:
        """Whether a series began. Its first reading is one that a restart must not lose."""
        has_new_series = False
        for node, heard in inbox.items():
            registers, account = heard.body.registers, self._accounts.get(node)
            if registers is None or node not in self.settings.contracts:
                continue
            has_new_series |= account is None or account.registers.series != registers.series
            self._accounts[node] = (account or Account(registers)).after_reading(registers)
        return has_new_series

    def _settle(self, slot: Slot, age_s: float) -> SettledSlot:
        """Nobody is paid for more than its contracted rating could have delivered."""
        contracts = self.settings.contracts
        span_s = max(age_s, slot.end_s - slot.start_s) + _LATE_CYCLES * self.context.period_s
        deliveries = {}
        for node, account in self._accounts.items():
            if node in contracts and (given := account.delivered) != Delivered():
                most = contracts[node].rating_kva * span_s / 3600
                deliveries[node] = Delivered(
                    min(given.reactive_kvarh, most), min(given.forgone_kwh, most)
                )
        settlements = settle(deliveries, contracts, slot.prices, slot.protocol)
        for paid in settlements:
            self._accounts[paid.node] = self._accounts[paid.node].after_paying(paid)
        self._slots_settled += 1
        self._settled_until_s = slot.end_s
        return SettledSlot(slot, settlements)

    def _alarms(self, view: CoordinatorView, slot: Slot, jump_s: float) -> dict[str, str]:
        alarms = {}
        if strangers := sorted(view.inbox.keys() - self.settings.contracts.keys()):
            names = ", ".join(strangers[:5]) + (", ..." if len(strangers) > 5 else "")
            alarms["no-contract"] = f"not paid: {names}; add each under law.contracts"
        if jump_s > 0:
            alarms["clock-ahead"] = f"the clock has jumped {jump_s:,.0f} s ahead; check it"
        if (behind_s := slot.start_s - view.time_s) > self.settings.slot_s:
            alarms["clock-behind"] = (
                f"the clock is {behind_s:,.0f} s behind the ledger; check it. "
                "If it is right, see voltmesh ledger --repair"
            )
        return alarms

    def _feeder_report(self, inbox: Mapping[str, Heard], prices: Prices) -> dict[str, Any]:
        """The paper's figures at this moment, over the sites that are heard."""
        demand_var = delivered_var = deviation_pu = surplus_ct_per_h = 0.0
        sites = 0
        for node, heard in inbox.items():
            if (contract := self.settings.contracts.get(node)) is None:
                continue
            site: Statement = heard.body
            sites += 1
            demand_var += site.demand_var
            delivered_var += site.q_var
            deviation_pu += (
                contract.r_ohm * (site.demand_w - site.p_w)
                + contract.x_ohm * (site.demand_var - site.q_var)
            ) / contract.nominal_voltage_v**2
            worth = Worth.at(contract, prices)
            surplus_ct_per_h += worth.surplus_ct(site.q_var / 1e3, site.forgone_w / 1e3)
        return {
            "reactive_reduction_pct": 100 * delivered_var / demand_var if demand_var >= 1 else None,
            "voltage_deviation_pct": 100 * deviation_pu if sites else None,
            "surplus_ct_per_h": surplus_ct_per_h,
        }

    def _money_report(self) -> dict[str, Any]:
        """Sums over all the slots in the ledger."""
        accounts = self._accounts
        payoffs_ct = sum(account.payoff_ct for account in accounts.values())
        surplus_ct = sum(account.surplus_ct for account in accounts.values())
        report: dict[str, Any] = {
            "slots_settled": self._slots_settled,
            "total_payment_ct": sum(account.payment_ct for account in accounts.values()),
            "users_payoff_ct": payoffs_ct,
            "utility_payoff_ct": surplus_ct - payoffs_ct,
        }
        if len(accounts) <= _MOST_USERS_LISTED:
            report["payments_ct"] = {node: round(a.payment_ct, 6) for node, a in accounts.items()}
            report["payoffs_ct"] = {node: round(a.payoff_ct, 6) for node, a in accounts.items()}
        return report
