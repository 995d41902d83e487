"""From a payload that anybody may have sent to a message of bounded size and sane numbers."""

from collections.abc import Iterable
from itertools import chain, islice
from typing import Literal, TypeVar

import msgspec
from msgspec import Struct, structs

from protocols.errors import FieldError
from protocols.mqtt import feeder, topics
from protocols.mqtt.feeder import FeederEstimate, FeederMap
from protocols.mqtt.messages import FORMAT, CoordinatorTelemetry, Delivery, Event, Info, Telemetry

LEAVES = (topics.STATUS, topics.INFO, topics.TELEMETRY, topics.EVENT)
COORDINATOR_LEAVES = (feeder.FEEDER, feeder.ESTIMATE)

DropReason = Literal["topic", "too-large", "malformed", "format", "retained", "too-many-names"]
# The bool is `status`.
Message = bool | Info | Telemetry | CoordinatorTelemetry | Event | FeederMap | FeederEstimate

MAX_PAYLOAD_BYTES = 16 * 1024
MAX_COORDINATOR_PAYLOAD_BYTES = 256 * 1024  # it may name every node
MAX_NEIGHBOURS = 256
MAX_ITEMS = 24
MAX_TEXT = 300
_MAX_MAGNITUDE = 1e15  # so that no sum overflows
_MAX_PERIOD_S = 86_400

_T = TypeVar("_T", bound=Struct)


class DropError(Exception):
    def __init__(self, reason: DropReason) -> None:
        self.reason = reason


def address(topic: str) -> tuple[str, str, str]:
    """Site, node and leaf."""
    parts = topics.split(topic)
    if parts is None or not all(map(_is_name, parts[:2])):
        raise DropError("topic")
    if parts[2] not in LEAVES + COORDINATOR_LEAVES * (parts[1] == topics.COORDINATOR):
        raise DropError("topic")
    return parts


def read(site: str, node: str, leaf: str, delivery: Delivery) -> Message:
    if leaf in COORDINATOR_LEAVES:
        return _feeder_message(leaf, delivery)
    coordinates = node == topics.COORDINATOR
    payload = delivery.payload
    if len(payload) > (MAX_COORDINATOR_PAYLOAD_BYTES if coordinates else MAX_PAYLOAD_BYTES):
        raise DropError("too-large")
    if leaf == topics.STATUS:
        _require(payload in (topics.ONLINE, topics.OFFLINE))
        return payload == topics.ONLINE
    if leaf == topics.INFO:
        return _info(_decode(payload, Info), site, node)
    if delivery.retained:  # of unknown age: it would make a dead node look alive
        raise DropError("retained")
    if leaf == topics.EVENT:
        event = _decode(payload, Event)
        return structs.replace(event, name=event.name[:MAX_TEXT], reason=event.reason[:MAX_TEXT])
    if coordinates:
        return _coordinator_telemetry(_decode(payload, CoordinatorTelemetry))
    telemetry = _decode(payload, Telemetry)
    return structs.replace(
        telemetry,
        alarms=_clip(telemetry.alarms),
        limited=_clip(telemetry.limited),
        reason=telemetry.reason and telemetry.reason[:MAX_TEXT],
    )


def _decode(payload: bytes, kind: type[_T]) -> _T:
    try:
        message = msgspec.json.decode(payload, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise DropError("malformed") from None
    numbers = (value for value in structs.astuple(message) if isinstance(value, int | float))
    _require(all(abs(number) < _MAX_MAGNITUDE for number in numbers))
    return message


def _info(info: Info, site: str, node: str) -> Info:
    if info.format != FORMAT:
        raise DropError("format")
    low_pu, high_pu = info.voltage_band_pu
    _require((info.site, info.node) == (site, node))
    _require((info.role == "coordinator") == (node == topics.COORDINATOR))
    _require(0 < info.period_s <= _MAX_PERIOD_S and 0 <= low_pu < high_pu < _MAX_MAGNITUDE)
    neighbours = dict.fromkeys(name for name in info.neighbours if name != node and _is_name(name))
    return structs.replace(
        info,
        law=info.law[:MAX_TEXT],
        neighbours=tuple(islice(neighbours, MAX_NEIGHBOURS)),
        versions=dict(islice(info.versions.items(), MAX_ITEMS)),
    )


def _feeder_message(leaf: str, delivery: Delivery) -> FeederMap | FeederEstimate:
    if len(delivery.payload) > feeder.MAX_PAYLOAD_BYTES:
        raise DropError("too-large")
    if leaf == feeder.FEEDER:
        return _feeder_map(_decode(delivery.payload, FeederMap))
    if delivery.retained:
        raise DropError("retained")
    estimate = _decode(delivery.payload, FeederEstimate)
    values = chain(estimate.voltage_min_pu, estimate.voltage_max_pu, estimate.loading_pct)
    _require(all(value is None or 0 <= value < _MAX_MAGNITUDE for value in values))
    _require(all(map(_is_name, chain(estimate.distrusted, estimate.unheard))))
    return estimate


def _feeder_map(found: FeederMap) -> FeederMap:
    if found.format != FORMAT:
        raise DropError("format")
    buses = chain(found.sources, found.from_bus, found.to_bus, found.nodes.values())
    _require(len(found.branches) == len(found.from_bus) == len(found.to_bus))
    _require(bool(found.sources) and max(buses) < len(found.buses))
    _require(max(found.transformers, default=-1) < len(found.branches))
    _require(len(found.id) <= MAX_TEXT and all(map(_is_name, found.nodes)))
    return structs.replace(
        found,
        buses=[name[:MAX_TEXT] for name in found.buses],
        branches=[name[:MAX_TEXT] for name in found.branches],
    )


def _coordinator_telemetry(telemetry: CoordinatorTelemetry) -> CoordinatorTelemetry:
    """Of the law's report only the single figures are kept, not its tables."""
    figures = (
        (key[:MAX_TEXT], value[:MAX_TEXT] if isinstance(value, str) else value)
        for key, value in telemetry.report.items()
        if not isinstance(value, list | dict)
    )
    limits = (
        structs.replace(limit, source=limit.source[:MAX_TEXT])
        for limit in islice(telemetry.limits, MAX_ITEMS)
    )
    return structs.replace(
        telemetry,
        alarms=_clip(telemetry.alarms),
        report=dict(islice(figures, MAX_ITEMS)),
        limits=tuple(limits),
    )


def _clip(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(text[:MAX_TEXT] for text in islice(texts, MAX_ITEMS))


def _is_name(name: str) -> bool:
    try:
        topics.check_name(name)
    except FieldError:
        return False
    return True


def _require(holds: bool) -> None:
    if not holds:
        raise DropError("malformed")
