"""The registers of the fleet's one inverter. A write becomes a request for an operator's limit."""

from collections.abc import Container, Iterable

from controller import VERSION
from controller.config import CoordinatorConfig
from controller.coordinator.sunspec.controls import CONTROLS, Control
from controller.coordinator.sunspec.readings import put_totals
from controller.coordinator.totals import Totals
from protocols.modbus.codec import Table
from protocols.modbus.serving.chain import lay_chain, put_identity
from protocols.modbus.serving.image import RegisterImage
from protocols.modbus.serving.unit import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    RequestError,
)
from protocols.modbus.sunspec.layout import BASES, COMMON
from protocols.mqtt.heartbeat import Limit
from protocols.mqtt.limits import SUNSPEC, Quantity

UNIT = 1
MODELS = (COMMON, 103, 120, 121, 123, 701, 702, 704)


class FleetInverter:
    """A control that the law would refuse is served as not implemented."""

    def __init__(self, config: CoordinatorConfig, refused: Container[Quantity]) -> None:
        self._is_writable = config.sunspec is not None and config.sunspec.writable
        self._image = image = RegisterImage()
        self._models = lay_chain(image, BASES[0], MODELS)
        texts = {"Mn": "voltmesh", "Md": "fleet", "SN": config.site, "Vr": VERSION}
        put_identity(image, self._models[COMMON], texts, UNIT)
        self._controls = [
            Control(points, self._models[points.model], image)
            for points in CONTROLS
            if points.quantity not in refused
        ]
        self._requests: dict[Quantity, Limit] = {}
        self._fleet = Totals()
        self.show(self._fleet, ())

    def take_requests(self) -> list[Limit]:
        requests, self._requests = self._requests, {}
        return list(requests.values())

    def show(self, fleet: Totals, limits: Iterable[Limit]) -> None:
        """Models 123 and 704 are two views of the same limits."""
        self._fleet = fleet
        put_totals(self._image, self._models, fleet)
        own = {limit.quantity: limit for limit in limits if limit.source == SUNSPEC}
        for control in self._controls:
            control.show((own | self._requests).get(control.quantity), fleet)

    def read(self, table: Table, address: int, count: int) -> list[int]:
        words = self._image.tables["holding"]
        try:
            return [words[place] for place in range(address, address + count)]
        except KeyError:
            raise RequestError(ILLEGAL_ADDRESS) from None

    def write(self, address: int, words: list[int]) -> None:
        """A block may cross points that cannot be written, if it leaves them as they are."""
        if not self._is_writable:
            raise RequestError(ILLEGAL_FUNCTION)
        before, image = self.read("holding", address, len(words)), self._image
        span = range(address, address + len(words))
        # A countdown has moved on since the client read the block that it writes back.
        ticking = {place for control in self._controls for place in control.countdown_span}
        words = [
            old if place in ticking else new
            for place, old, new in zip(span, before, words, strict=True)
        ]
        changed = [place for place, old, new in zip(span, before, words, strict=True) if old != new]
        if image.writable.keys().isdisjoint(span) or not image.writable.keys() >= set(changed):
            raise RequestError(ILLEGAL_ADDRESS)
        if not self._fleet.p_max_w:  # a percentage would have no meaning yet
            raise RequestError(DEVICE_FAILURE)
        image.tables["holding"].update(enumerate(words, address))
        touched = [control for control in self._controls if control.is_touched_by(span)]
        if not all(control.is_valid() for control in touched):
            image.tables["holding"].update(enumerate(before, address))
            raise RequestError(ILLEGAL_VALUE)
        for control in touched:
            self._request(control)

    def _request(self, written: Control) -> None:
        quantity, fleet, hold_s = written.quantity, self._fleet, written.timer_s
        views = [control for control in self._controls if control.quantity == quantity]
        value, then = written.request(fleet), None
        if value is None:
            hold_s = None
        elif hold_s:
            then = next(view.request(fleet, "Rvrt") for view in views if view.can_revert)
        is_share = quantity == "generation_w"
        limit = Limit(SUNSPEC, quantity, value, hold_s, then, is_share, left_s=hold_s)
        self._requests[quantity] = limit
        for view in views:
            view.show(limit, fleet)
