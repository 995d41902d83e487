"""Publishes the feeder and its estimated state for the live page, if the law has them."""

import logging
import math
import zlib
from collections.abc import Iterable

import msgspec
from msgspec import structs

from controller.laws import CoordinatorLaw
from protocols.mqtt import topics
from protocols.mqtt.feeder import ESTIMATE, FEEDER, MAX_PAYLOAD_BYTES, FeederMap
from protocols.mqtt.link import MqttLink

log = logging.getLogger("voltmesh")

_LEAST_GAP_S = 0.9  # so that a cycle of 1 s is never skipped for jitter
_MOST_BYTES_PER_S = 50_000  # a large feeder is sent less often
_MAP_AGAIN_S = 300.0  # in case a broker has lost what it retained


class FeederFeed:
    """Call `prepare` after the law's step, in its thread, and then `publish` on the event loop."""

    def __init__(self, site: str) -> None:
        self._prefix = topics.topic(site, topics.COORDINATOR, "")
        self._map: FeederMap | None = None
        self._map_id, self._map_payload = "", b""
        self._estimate_payload = b""
        self._map_due_s = self._estimate_due_s = -math.inf
        self._gap_s = _LEAST_GAP_S
        self._has_failed = False

    def prepare(self, law: CoordinatorLaw[msgspec.Struct] | None, now_s: float) -> None:
        if law is None or now_s < self._estimate_due_s:
            return
        try:
            self._encode(law)
        except Exception as error:  # a picture is never a reason to stop controlling
            if not self._has_failed:
                log.warning("coordinator: the live page cannot draw the feeder: %s", error)
            self._has_failed = True
        self._estimate_due_s = now_s + self._gap_s

    def publish(self, link: MqttLink | None, now_s: float) -> None:
        estimate, self._estimate_payload = self._estimate_payload, b""
        if link is None or not link.connected:
            self._map_due_s = -math.inf
        elif estimate:
            topic = self._prefix + FEEDER
            if now_s >= self._map_due_s and link.publish(topic, self._map_payload, retain=True):
                self._map_due_s = now_s + _MAP_AGAIN_S
            link.publish(self._prefix + ESTIMATE, estimate)

    def _encode(self, law: CoordinatorLaw[msgspec.Struct]) -> None:
        if (feeder := law.feeder_map()) is None or (estimate := law.estimate()) is None:
            return
        if feeder != self._map:
            self._map_id = f"{zlib.crc32(msgspec.json.encode(feeder)):08x}"
            self._map_payload = msgspec.json.encode(structs.replace(feeder, id=self._map_id))
            self._map, self._map_due_s = feeder, -math.inf
        # A broker disconnects a client that sends too large a packet.
        if len(self._map_payload) > MAX_PAYLOAD_BYTES:
            raise ValueError(f"its map is larger than {MAX_PAYLOAD_BYTES:,} bytes")
        rounded = structs.replace(
            estimate,
            map_id=self._map_id,
            voltage_min_pu=_rounded(estimate.voltage_min_pu, 4),
            voltage_max_pu=_rounded(estimate.voltage_max_pu, 4),
            loading_pct=_rounded(estimate.loading_pct, 1),
        )
        self._gap_s = max(len(msgspec.json.encode(rounded)) / _MOST_BYTES_PER_S, _LEAST_GAP_S)
        payload = msgspec.json.encode(structs.replace(rounded, every_s=math.ceil(self._gap_s)))
        self._estimate_payload = payload if len(payload) <= MAX_PAYLOAD_BYTES else b""


def _rounded(values: Iterable[float | None], digits: int) -> list[float | None]:
    """NaN becomes null in JSON."""
    return [None if value is None else round(float(value), digits) for value in values]
