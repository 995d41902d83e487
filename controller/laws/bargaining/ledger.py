"""The ledger: one SQLite file. docs/laws/bargaining.md describes its tables.

It uses a rollback journal, not a write-ahead log, so that a copy of the one file is a whole ledger.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import msgspec
from msgspec import structs

from controller.laws.bargaining.books import Books, Entry, SettledSlot, Slot
from controller.laws.bargaining.deal import Settlement
from controller.laws.bargaining.settings import Prices
from protocols.errors import InputError, VoltmeshError

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"vmLG")
_WRITER_WAITS_S = 1.0  # for a lock; the coordinator's cycle waits with it, and tries again later
_READER_WAITS_S = 30.0
_DAMAGED = (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR)
_RESTORE = "check the path, or restore the ledger from a backup"

_SCHEMA = (
    """CREATE TABLE slots (
        start_s INTEGER PRIMARY KEY,
        end_s INTEGER NOT NULL CHECK (end_s > start_s),
        protocol TEXT NOT NULL,
        energy_ct_per_kwh REAL NOT NULL,
        reactive_ct_per_kvarh REAL NOT NULL,
        voltage_ct_per_kwh_ohm REAL NOT NULL
    )""",
    """CREATE TABLE settlements (
        start_s INTEGER NOT NULL REFERENCES slots,
        node TEXT NOT NULL,
        reactive_kvarh REAL NOT NULL,
        forgone_kwh REAL NOT NULL,
        surplus_ct REAL NOT NULL,
        payment_ct REAL NOT NULL,
        payoff_ct REAL NOT NULL,
        PRIMARY KEY (start_s, node)
    ) WITHOUT ROWID""",
    "CREATE TABLE books (id INTEGER PRIMARY KEY CHECK (id = 1), json TEXT NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


class Ledger:
    """The bargaining law's `Store`. Slots enter in order, and only `repair` changes them."""

    def __init__(self, path: Path, *, create: bool) -> None:
        self.path = path
        with self._explained():
            # Not read-only even for a reader, who may have to roll back a killed writer's work.
            self._db = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}",
                timeout=_WRITER_WAITS_S if create else _READER_WAITS_S,
                uri=True,
                isolation_level=None,
                check_same_thread=False,  # the coordinator writes from one worker at a time
            )
        try:
            with self._explained():
                self._db.execute("PRAGMA synchronous = EXTRA")
                if create:
                    self._create_if_empty()
                self._check_format()
        except VoltmeshError:
            self._db.close()
            raise

    @classmethod
    def open_or_create(cls, path: Path) -> Self:
        path.parent.mkdir(parents=True, exist_ok=True)
        return cls(path, create=True)

    @classmethod
    def open(cls, path: Path) -> Self:
        if not path.is_file():
            cure = "give the ledger.sqlite in the coordinator's state folder"
            raise InputError(f"{path}: there is no such file; {cure}")
        return cls(path, create=False)

    def close(self) -> None:
        self._db.close()

    def recall(self) -> Books | None:
        with self._explained():
            row = self._db.execute("SELECT json FROM books").fetchone()
            if row is None:
                return None
            books = msgspec.json.decode(row[0], type=Books)
            # Release 0.1.0 did not note this in the books.
            return structs.replace(books, settled_until_s=self._settled_until_s())

    def repair(self, time_s: float, backup: Path) -> int:
        """Give new dates to the slots that lie in the future, and return their number.

        Their true dates are lost. They follow the last good slot, in order, with all amounts kept.
        """
        query = "SELECT start_s, end_s FROM slots WHERE start_s > ? ORDER BY start_s"
        with self._explained():
            if not self._db.execute(query, (time_s,)).fetchone():
                return 0
            self._db.execute("VACUUM INTO ?", (str(backup),))
        with self._explained(), self._transaction():
            wrong = self._db.execute(query, (time_s,)).fetchall()
            good = self._db.execute("SELECT max(end_s) FROM slots WHERE start_s <= ?", (time_s,))
            length_s = wrong[0][1] - wrong[0][0]
            at_s = good.fetchone()[0] or max(int(time_s // length_s - len(wrong)), 0) * length_s
            for start_s, end_s in wrong:
                self._db.execute(
                    "UPDATE slots SET start_s = ?, end_s = ? WHERE start_s = ?",
                    (at_s, at_s + end_s - start_s, start_s),
                )
                self._db.execute(
                    "UPDATE settlements SET start_s = ? WHERE start_s = ?", (at_s, start_s)
                )
                at_s += end_s - start_s
        return len(wrong)

    def keep(self, records: Sequence[Entry]) -> None:
        """An entry that begins in time already settled is a repeat, and changes nothing."""
        with self._explained(), self._transaction():
            settled_until_s, books = self._settled_until_s(), None
            for entry in records:
                if (entry.settled or entry.books).slot.start_s < settled_until_s:
                    continue
                books = entry.books
                if entry.settled:
                    self._insert(entry.settled)
                    settled_until_s = entry.settled.slot.end_s
            if books is not None:
                text = msgspec.json.encode(books).decode()
                self._db.execute("INSERT OR REPLACE INTO books VALUES (1, ?)", (text,))

    def slots(self, from_s: float, to_s: float) -> Iterator[SettledSlot]:
        """Those that start in the interval. No lock is held while the caller has one."""
        while (settled := self._first_slot(from_s)) and settled.slot.start_s < to_s:
            yield settled
            from_s = settled.slot.start_s + 1

    def _settled_until_s(self) -> int:
        last = self._db.execute("SELECT end_s FROM slots ORDER BY start_s DESC LIMIT 1")
        return int((last.fetchone() or (0,))[0])

    def _first_slot(self, from_s: float) -> SettledSlot | None:
        with self._explained():
            query = "SELECT * FROM slots WHERE start_s >= ? ORDER BY start_s LIMIT 1"
            for start_s, end_s, protocol, *prices in self._db.execute(query, (from_s,)).fetchall():
                query = "SELECT * FROM settlements WHERE start_s = ? ORDER BY node"
                paid = tuple(Settlement(*row[1:]) for row in self._db.execute(query, (start_s,)))
                found = SettledSlot(Slot(start_s, end_s, protocol, Prices(*prices)), paid)
                # SQLite lets any column hold any type.
                return msgspec.convert(msgspec.to_builtins(found), SettledSlot)
        return None

    def _insert(self, settled: SettledSlot) -> None:
        slot = settled.slot
        self._db.execute(
            "INSERT INTO slots VALUES (?, ?, ?, ?, ?, ?)",
            (slot.start_s, slot.end_s, slot.protocol, *structs.astuple(slot.prices)),
        )
        self._db.executemany(
            "INSERT INTO settlements VALUES (?, ?, ?, ?, ?, ?, ?)",
            ((slot.start_s, *structs.astuple(paid)) for paid in settled.settlements),
        )

    def _create_if_empty(self) -> None:
        with self._transaction():
            if self._db.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
                for statement in _SCHEMA:
                    self._db.execute(statement)

    def _check_format(self) -> None:
        if self._db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self.path}: this is no voltmesh ledger; {_RESTORE}")
        if (found := self._db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            cure = f"this voltmesh reads formats up to {FORMAT}; upgrade it"
            raise InputError(f"{self.path}: the ledger has format {found}, and {cure}")

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            self._db.rollback()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError, UnicodeError) as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGED:
                message = f"{self.path}: no ledger, or a damaged one ({error}); {_RESTORE}"
                raise InputError(message) from None
            raise VoltmeshError(f"{self.path}: cannot use the ledger: {error}") from None
