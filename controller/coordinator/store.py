"""What the coordinator keeps on disk: its law's records, and the operators' limits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from controller.config import CoordinatorConfig
from controller.coordinator.core import CoordinatorCore
from controller.coordinator.limit_store import LimitStore
from controller.laws import Store
from protocols.errors import VoltmeshError

_MAX_UNKEPT = 100_000


class StoreWriter:
    """Hands a law's records to its store, and offers them again for as long as that fails."""

    def __init__(self, store: Store | None, limits: LimitStore | None = None) -> None:
        self.problem: str | None = None
        self._store = store
        self._limits = limits
        self._unkept: list[Any] = []

    @classmethod
    def open(cls, config: CoordinatorConfig, folder: Path, standby: bool = False) -> "StoreWriter":
        half = config.law_choice.law.Coordinator
        store = half.open_store(config.law_choice.settings, folder) if half else None
        return cls(store, LimitStore(folder, config.site, standby))

    def restore(self, core: CoordinatorCore, now_s: float, time_s: float) -> None:
        """The operators' limits, for a core that has not run yet."""
        if self._limits:
            self._limits.restore(core.operator.book, now_s, time_s)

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

    def keep_limits(self, core: CoordinatorCore, now_s: float, time_s: float) -> None:
        if self._limits:
            self._limits.keep(core.operator.book, now_s, time_s)

    def alarms(self) -> tuple[tuple[str, str], ...]:
        problem = self.problem or (self._limits and self._limits.problem)
        return (("store-failed", problem),) if problem else ()

    def close(self) -> None:
        if self._store:
            self._store.close()
