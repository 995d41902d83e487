"""Settings of the feedback-opf law, in a scenario, a node file and the coordinator's file."""

from typing import Annotated, Literal

from msgspec import Meta

from controller.laws import Section
from controller.laws.feedback_opf.rule import FixedRule
from controller.laws.network import unpack
from protocols.errors import FieldError, suggest
from protocols.files.document import NonNegative, Positive
from protocols.mqtt.topics import check_node_name

_CURE = "change the scenario, and run voltmesh provision again"
_HeldWithin = Annotated[float, Meta(ge=0.3, le=5)]
_Row = tuple[Annotated[float, Meta(ge=-1e4, le=1e4)], ...]


class NodeSettings(Section, frozen=True):
    held_within_pct: _HeldWithin = 1.0  # of the rating: how closely the device meets a P limit
    local_rule: FixedRule | None = None  # without one, it falls back to the standard curves


class Policy(Section, frozen=True, kw_only=True):
    margin_pu: Annotated[float, Meta(ge=0, le=0.1)] = 0.0  # kept from both edges of the band
    equal_shares: bool = False
    charge_batteries: bool = True
    export_limit_kw: NonNegative | None = None
    export_meter: str | None = None
    discharge_batteries: bool = False  # only to hold the lower limit or a rating
    battery_reserve_pct: Annotated[float, Meta(ge=0, le=100)] = 10.0  # never discharged below
    local_rule: bool = True  # nodes hold the band by themselves when they lose the coordinator
    rule_lifetime_s: Annotated[float, Meta(ge=0, le=86_400)] = 900.0

    def aimed_band_pu(self, band_pu: tuple[float, float]) -> tuple[float, float]:
        low_pu, high_pu = band_pu[0] + self.margin_pu, band_pu[1] - self.margin_pu
        if high_pu - low_pu < 1e-9:
            cure = f"make it less than {(band_pu[1] - band_pu[0]) / 2:g}"
            raise FieldError(f"this leaves nothing of voltage_band_pu; {cure}", "margin_pu")
        return low_pu, high_pu


class Options(Policy, frozen=True, kw_only=True):
    held_within_pct: _HeldWithin = 1.0
    model: Literal["feeder", "nodes", "learn"] = "feeder"  # what is watched


class PlannedNode(Section, frozen=True, kw_only=True):
    """Without a `network`, rows say how its voltage answers to each inverter, in the listed order.

    There is one row, or one for each phase where single-phase inverters make them differ.
    """

    name: str
    rating_kva: Positive | None = None  # a meter has none
    peak_kw: Positive | None = None  # what equal shares are shares of; default: the rating
    r_pu_per_mw: tuple[_Row, ...] = ()
    x_pu_per_mvar: tuple[_Row, ...] = ()
    share_kva: NonNegative | None = None  # of the ratings, in its fixed local rule


class CoordinatorSettings(Policy, frozen=True, kw_only=True):
    """`voltmesh provision` derives these from the feeder."""

    unwatched_buses: Annotated[int, Meta(ge=0)] = 0  # only for the report
    nodes: Annotated[tuple[PlannedNode, ...], Meta(min_length=1)]
    network: str | None = None  # the whole circuit, packed
    learn: bool = False  # it has neither that nor rows, and measures the rows itself

    def __post_init__(self) -> None:
        inverters = sum(node.rating_kva is not None for node in self.nodes)
        names: set[str] = set()
        for index, node in enumerate(self.nodes):
            check_node_name(node.name, "nodes", index, "name")
            if node.name in names:
                raise FieldError(f"'{node.name}' is listed twice; keep one", "nodes", index)
            names.add(node.name)
            if self.network is None and not self.learn:
                _check_rows(node, inverters, "nodes", index)
        if self.network is not None:
            _check_network(self.network, [node.name for node in self.nodes])
        meters = [node.name for node in self.nodes if node.rating_kva is None]
        if self.export_limit_kw is not None and self.export_meter not in meters:
            cure = suggest(self.export_meter or "", meters) if meters else "add one to the scenario"
            raise FieldError(f"the export limit needs the name of a meter; {cure}", "export_meter")


def _check_network(packed: str, names: list[str]) -> None:
    try:
        placed = unpack(packed).nodes
    except ValueError as error:
        raise FieldError(f"{error}; run voltmesh provision again", "network") from None
    for index, name in enumerate(names):
        if name not in placed:
            raise FieldError(f"the network has no place for '{name}'; {_CURE}", "nodes", index)


def _check_rows(node: PlannedNode, inverters: int, *at: str | int) -> None:
    for key in ("r_pu_per_mw", "x_pu_per_mvar"):
        rows = getattr(node, key)
        if len(rows) not in (1, 3) or len(rows) != len(node.r_pu_per_mw):
            raise FieldError(f"R and X need one row each, or three each; {_CURE}", *at, key)
        if any(len(row) != inverters for row in rows):
            message = f"a row needs {inverters} values, one for each inverter; {_CURE}"
            raise FieldError(message, *at, key)
