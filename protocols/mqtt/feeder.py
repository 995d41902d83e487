"""The feeder as a coordinator knows it, for display. No node reads these messages.

Both are held in columns, so that thousands of buses fit into one MQTT packet.
"""

from typing import Annotated

from msgspec import Meta, Struct

from protocols.mqtt.messages import FORMAT

FEEDER = "feeder"  # the leaves of the coordinator's two topics
ESTIMATE = "estimate"
MAX_PAYLOAD_BYTES = 1_000_000  # below the packet size that a provisioned broker accepts
OVERLOADED_ABOVE_PCT = 101.0  # a law that holds a rating exactly must not count as overloading it

Index = Annotated[int, Meta(ge=0)]


class FeederMap(Struct, frozen=True, kw_only=True):
    """Which buses the closed branches join. Retained. An index counts from 0."""

    format: int = FORMAT
    id: str = ""  # changes with the content, and ties each estimate to its map
    buses: list[str]
    sources: list[Index]  # into `buses`
    branches: list[str]  # lines and transformers
    from_bus: list[Index]  # for each branch, into `buses`
    to_bus: list[Index]
    transformers: list[Index] = []  # into `branches`
    nodes: dict[str, Index] = {}  # the bus of each inverter and meter


class FeederEstimate(Struct, frozen=True, kw_only=True):
    """The estimated state, in the order of the map. A value that is not known is null."""

    map_id: str = ""
    every_s: Annotated[float, Meta(gt=0, le=3600)] = 1.0  # or each cycle, if that is longer
    voltage_min_pu: list[float | None]  # for each bus, the lowest of its phases
    voltage_max_pu: list[float | None]
    loading_pct: list[float | None]  # for each branch; null where it has no rating
    distrusted: list[str] = []  # the nodes whose voltage reading the estimator leaves out
    unheard: list[str] = []  # the nodes that are silent, so that their output is estimated too
