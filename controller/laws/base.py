"""The interface of a law: what its node half and its coordinator half see, and may ask for."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from msgspec import Struct

from controller.laws.feeder import Feeder
from controller.limits import Envelope
from controller.saved_state import saved_as
from protocols.device import Setpoint
from protocols.files.typed import Section
from protocols.mqtt.feeder import FeederEstimate, FeederMap
from protocols.mqtt.limits import Quantity

S = TypeVar("S", bound=Struct)


@saved_as("heard")
class Heard(Struct, frozen=True, gc=False):
    """A sender's newest message, checked against its type. `received_s` is on our own clock."""

    body: Any
    received_s: float


@saved_as("context")
class NodeContext(Struct, frozen=True):
    name: str
    period_s: float
    nominal_voltage_v: float
    voltage_band_pu: tuple[float, float]
    seed: int  # for a law that draws random numbers; it must use no other source
    read_only: bool = False
    open_loop: bool = False  # the readings do not answer to this law: read_only, or a replay


@saved_as("view")
class View(Struct, frozen=True, gc=False):
    """One cycle as a real node can know it. The readings have passed the plausibility checks."""

    now_s: float  # monotonic, with an arbitrary zero
    dt_s: float
    voltage_pu: float  # the mean of the phases
    phase_voltages_pu: tuple[float, ...]
    p_w: float  # on a node that is only a meter, P and Q are consumption
    q_var: float | None
    envelope: Envelope
    setpoint: Setpoint  # what the gate last let through, from whichever source
    in_control: bool  # false in fallback, manual and paused: keep talking, but wind nothing up
    inbox: Mapping[str, Heard]  # by sender; one that has gone silent is left out
    limited: tuple[str, ...] = ()
    soc_pct: float | None = None
    demand_w: float | None = None  # the site's own load, from its meter
    demand_var: float | None = None


@saved_as("proposal")
class Proposal(Struct, frozen=True, gc=False):
    """A `setpoint` of None says that the law cannot control now, for the given `reason`."""

    setpoint: Setpoint | None
    message: Any = None  # an instance of the law's `Message`, for its `peer` topic
    reason: str = ""
    alarms: Mapping[str, str] | None = None  # name to reason, for as long as each holds
    stuck_low: bool = False  # the law has proved that the low voltage reading is stuck


class Derived(Struct, frozen=True):
    """Settings for each node by name, and for the coordinator. A node left out runs `none`."""

    nodes: Mapping[str, Struct]
    coordinator: Struct | None = None


class Law(ABC, Generic[S]):
    """A law does no I/O and reads no clock, so that it runs the same in every setting."""

    Settings: ClassVar[type[Struct]] = Section  # under `law:` in a node file
    ScenarioSettings: ClassVar[type[Struct] | None] = None  # in a scenario, where they differ
    Message: ClassVar[Any] = None  # the type that nodes send
    Coordinator: ClassVar["type[CoordinatorLaw[Any]] | None"] = None

    def __init__(self, settings: S, context: NodeContext) -> None:
        self.settings = settings
        self.context = context

    @abstractmethod
    def step(self, view: View) -> Proposal:
        """Called every cycle that has a good measurement, also while not in control."""

    @classmethod
    def neighbours(cls, settings: S) -> tuple[str, ...]:
        """The nodes whose messages this one hears. It hears its coordinator without asking."""
        return ()

    def fallback(self) -> "Law[Any] | None":
        """The local law for when this one is unable. None is the default volt-var curve."""
        return None

    @classmethod
    def derive(cls, settings: Any, feeder: Feeder) -> Derived:
        """Turn a scenario's settings into each node's. A FieldError names the key at fault."""
        return Derived({node.name: settings for node in feeder.nodes if not node.is_meter})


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


class SiteLimits(Struct, frozen=True):
    """What the operators ask of the whole site: for each quantity, the one value that wins."""

    generation_w: float | None = None  # a cap on all inverters' summed P
    export_w: float | None = None  # a cap on the P that the site gives to the grid
    # Targets, of which at most one is set. Positive Q goes to the grid.
    source_q_var: float | None = None
    fleet_q_var: float | None = None  # the inverters' sum


class CoordinatorView(Struct, frozen=True):
    now_s: float  # monotonic, with an arbitrary zero
    time_s: float  # the coordinator's own calendar, for slots and periods; it may jump
    inbox: Mapping[str, Heard]  # by node; one that has gone silent is left out
    limits: SiteLimits = SiteLimits()
    # In how many seconds a limit expires, and what holds from then on.
    limits_ahead: tuple[tuple[float, SiteLimits], ...] = ()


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

    def feeder_map(self) -> FeederMap | None:
        """The feeder for the live page to draw, if this law has a model of it."""
        return None

    def estimate(self) -> FeederEstimate | None:
        """Its state at the last step. Only a real daemon asks, and at most once a second."""
        return None

    @classmethod
    def check(cls, settings: S, voltage_band_pu: tuple[float, float]) -> None:
        """Raise a FieldError for settings that do not fit the rest of the coordinator's file."""
        return

    @classmethod
    def limit_refusal(cls, settings: S, quantity: Quantity) -> str | None:
        """Why it cannot follow this field of `SiteLimits`. None promises that it does."""
        return "this law takes no limits from an operator; feedback-opf does"

    @classmethod
    def standby_refusal(cls, settings: S) -> str | None:
        """Why a second coordinator, on another machine, cannot take over from the first."""
        if cls.open_store.__func__ is CoordinatorLaw.open_store.__func__:  # type: ignore[attr-defined]
            return None
        return "this law keeps state on the coordinator's disk, which a second machine lacks"

    @classmethod
    def inverters_va(cls, settings: S) -> Mapping[str, float] | None:
        """The inverters that make up the fleet, with their planned ratings, if the law knows."""
        return None

    @classmethod
    def open_store(cls, settings: S, folder: Path) -> Store | None:
        """Relative paths in the settings start at `folder`."""
        return None
