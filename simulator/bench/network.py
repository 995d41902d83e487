"""A broker and its network in virtual time: lossy, late, partitioned, and seeded."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from random import Random

from protocols.mqtt import topics
from protocols.mqtt.messages import Delivery
from simulator.plant.events import Partition, Weather

_CLEAR = Weather()
_SAME_MOMENT_S = 1e-9


class Mailbox:
    __slots__ = ("is_open", "mail", "name")

    def __init__(self, name: str) -> None:
        self.name = name
        self.is_open = True  # a daemon that is down misses what is sent meanwhile
        self.mail: list[Delivery] = []

    def collect(self) -> tuple[Delivery, ...]:
        if not self.mail:
            return ()
        mail = tuple(self.mail)
        self.mail.clear()
        return mail


class Network:
    """What is sent arrives at a later `deliver`, so the order of turns favours nobody."""

    def __init__(self, weather: Weather, seed: int) -> None:
        self.weather = weather
        self.partitions: list[Partition] = []
        self.broker_outages = 0
        self.messages = 0  # published
        self.random = Random(f"network/{seed}")
        self._subscribers: defaultdict[str, list[Mailbox]] = defaultdict(list)
        self._routes: dict[str, list[Mailbox]] = {}
        self._prompt: list[tuple[list[Mailbox], Delivery]] = []
        self._late: list[tuple[float, int, Mailbox, Delivery]] = []
        self._delayed = 0

    def subscribe(self, name: str, filters: Iterable[str]) -> Mailbox:
        """A filter is a topic, or one with `+` in place of the node."""
        mailbox = Mailbox(name)
        for wanted in filters:
            self._subscribers[wanted].append(mailbox)
        self._routes.clear()
        return mailbox

    def publish(self, sender: str, topic: str, payload: bytes, now_s: float) -> None:
        if self.broker_outages:
            return
        self.messages += 1
        receivers = self._routes.get(topic)
        if receivers is None:
            receivers = self._routes[topic] = self._route(topic)
        if self.partitions:
            receivers = [box for box in receivers if not self._is_cut(sender, box.name)]
        delivery = Delivery(topic, payload)
        if self.weather == _CLEAR:
            self._prompt.append((receivers, delivery))
        else:
            for mailbox in receivers:
                self._send_through_weather(mailbox, delivery, now_s)

    def deliver(self, now_s: float) -> None:
        for receivers, delivery in self._prompt:
            for mailbox in receivers:
                if mailbox.is_open:
                    mailbox.mail.append(delivery)
        self._prompt.clear()
        while self._late and self._late[0][0] <= now_s + _SAME_MOMENT_S:
            _, _, mailbox, delivery = heapq.heappop(self._late)
            if mailbox.is_open and not self.broker_outages:
                mailbox.mail.append(delivery)

    def _route(self, topic: str) -> list[Mailbox]:
        site, _, leaf = topics.split(topic) or ("", "", "")
        of_any_node = self._subscribers.get(topics.topic(site, "+", leaf), [])
        return self._subscribers.get(topic, []) + of_any_node

    def _is_cut(self, sender: str, receiver: str) -> bool:
        return any(
            (sender in cut.nodes) != (receiver in cut.nodes)
            and (sender in cut.nodes or not cut.one_way)
            for cut in self.partitions
        )

    def _send_through_weather(self, mailbox: Mailbox, delivery: Delivery, now_s: float) -> None:
        weather, draw = self.weather, self.random.random
        if draw() < weather.loss:
            return
        for _ in range(2 if draw() < weather.duplicate else 1):
            self._delayed += 1
            arrives_s = now_s + weather.delay_s + weather.jitter_s * draw()
            heapq.heappush(self._late, (arrives_s, self._delayed, mailbox, delivery))
