"""Passes a law's records to its store."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from controller.config import CoordinatorConfig
from controller.coordinator.core import CoordinatorCore
from controller.laws import Store
from protocols.errors import VoltmeshError

_MAX_UNKEPT = 100_000


class StoreWriter:
    """Hands a law's records to its store, and offers them again for as long as that fails."""

    def __init__(self, store: Store | None) -> None:
        self.problem: str | None = None
        self._store = store
        self._unkept: list[Any] = []

    @classmethod
    def open(cls, config: CoordinatorConfig, folder: Path) -> "StoreWriter":
        half = config.law_choice.law.Coordinator
        return cls(half.open_store(config.law_choice.settings, folder) if half else None)

    def recall(self) -> Any:
        return self._store.recall() if self._store else None

    def keep(self, records: Sequence[Any], core: CoordinatorCore) -> None:
        if self._store is None or not (records or self._unkept):
            return
        self._unkept += records[: _MAX_UNKEPT - len(self._unkept)]
        try:
            self._store.keep(self._unkept)
            self._unkept, self.problem = [], None
            core.recalled = self._store.recall()
        except VoltmeshError as error:
            self.problem = str(error)

    def alarms(self) -> tuple[tuple[str, str], ...]:
        return (("store-failed", self.problem),) if self.problem else ()

    def close(self) -> None:
        if self._store:
            self._store.close()
