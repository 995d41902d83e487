"""The coordinator half of a law."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol

from msgspec import Struct

from controller.laws.base import Heard, S
from protocols.files.typed import Section


class Store(Protocol):
    """What a law keeps across restarts. The shell calls it; the law itself does no I/O."""

    def recall(self) -> Any:
        """What a starting law needs to know. It arrives as `CoordinatorContext.recalled`."""

    def keep(self, records: Sequence[Any]) -> None:
        """Make the records durable, or raise VoltmeshError. They may be offered again."""

    def close(self) -> None: ...


class CoordinatorContext(Struct, frozen=True):
    period_s: float
    voltage_band_pu: tuple[float, float]
    recalled: Any = None


class CoordinatorView(Struct, frozen=True):
    now_s: float  # monotonic, with an arbitrary zero
    time_s: float  # the coordinator's own calendar, for slots and periods; it may jump
    inbox: Mapping[str, Heard]  # by node; one that has gone silent is left out


class Orders(Struct, frozen=True):
    """A node keeps the newest message that it got, whether broadcast or direct."""

    broadcast: Any = None
    direct: Mapping[str, Any] = {}  # by node, so that no node's traffic grows with the fleet
    alarms: Mapping[str, str] = {}
    report: Mapping[str, Any] = {}  # JSON values, for telemetry and the summary of a run
    records: Sequence[Any] = ()  # for the store, which gets them before anything is sent


class CoordinatorLaw(ABC, Generic[S]):
    """It learns from messages only, and may be started afresh at any moment."""

    Settings: ClassVar[type[Struct]] = Section  # under `law:` in the coordinator's file
    Message: ClassVar[Any]  # the type that it sends

    def __init__(self, settings: S, context: CoordinatorContext) -> None:
        self.settings = settings
        self.context = context

    @abstractmethod
    def step(self, view: CoordinatorView) -> Orders: ...

    @classmethod
    def check(cls, settings: S, voltage_band_pu: tuple[float, float]) -> None:
        """Raise a FieldError for settings that do not fit the rest of the coordinator's file."""
        return

    @classmethod
    def open_store(cls, settings: S, folder: Path) -> Store | None:
        """Relative paths in the settings start at `folder`."""
        return None
