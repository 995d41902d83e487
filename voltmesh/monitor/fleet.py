"""The fleet as its topics show it. No I/O and no clock: callers pass `time.monotonic()`.

To read a node:

    node = fleet.node(site, name)   # None until something of it has been heard
    node.telemetry                  # its newest Telemetry, however old, or None
    node.online                     # False after its `offline` status or its will
    node.is_stale(time.monotonic()) # no telemetry, overdue, offline, or the broker is lost
"""

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator

from protocols.mqtt import topics
from protocols.mqtt.feeder import FEEDER, FeederEstimate, FeederMap
from protocols.mqtt.messages import Delivery, Event, Info
from voltmesh.monitor import intake
from voltmesh.monitor.feeder import Extremes, Feeder
from voltmesh.monitor.history import History
from voltmesh.monitor.intake import DropError, DropReason
from voltmesh.monitor.node import Entry, EntryKind, Node

MAX_SITES = 32
MAX_NODES = 2000  # over all sites
MAX_SITE_EVENTS = 500
# A full fleet forgets these to make room. Otherwise a dead node stays on the page.
_FORGET_NAMELESS_S = 10.0  # it never said who it is
_FORGET_SILENT_S = 3600.0


class Site:
    def __init__(self, name: str) -> None:
        self.name = name
        self.nodes: dict[str, Node] = {}
        self.events: deque[Entry] = deque(maxlen=MAX_SITE_EVENTS)
        self.history = History()
        self.feeder = Feeder()

    @property
    def coordinator(self) -> Node | None:
        return self.nodes.get(topics.COORDINATOR)

    def estimated(self, now_s: float) -> Extremes | None:
        """None unless the coordinator has a current estimate of the whole feeder."""
        return self.feeder.extremes(self.coordinator, now_s)

    def distrusted(self, now_s: float) -> set[str]:
        return set(estimated.distrusted) if (estimated := self.estimated(now_s)) else set()

    def totals(self, now_s: float) -> dict[str, float | None]:
        """Over the nodes that report. Meters add their voltage and no power, and a distrusted
        sensor adds no voltage."""
        fresh = [(node, cycle) for node in self.nodes.values() if (cycle := node.fresh(now_s))]
        distrusted = self.distrusted(now_s)
        readings_pu = (cycle.voltage_pu for node, cycle in fresh if node.name not in distrusted)
        voltages_pu = [reading_pu for reading_pu in readings_pu if reading_pu is not None]
        converters = [cycle for node, cycle in fresh if node.is_converter]
        p_w, p_setpoint_w = _sums([(cycle.p_w, cycle.p_setpoint_w) for cycle in converters])
        q_var, q_setpoint_var = _sums([(cycle.q_var, cycle.q_setpoint_var) for cycle in converters])
        return {
            "voltage_min_pu": min(voltages_pu, default=None),
            "voltage_max_pu": max(voltages_pu, default=None),
            "p_w": p_w,
            "p_setpoint_w": p_setpoint_w,
            "q_var": q_var,
            "q_setpoint_var": q_setpoint_var,
        }


def _sums(pairs: list[tuple[float | None, float | None]]) -> tuple[float | None, float | None]:
    """Measured and set. A converter left to itself counts as set to what it gives, so that the
    two sums differ only by what is not followed."""
    known = [(value, setpoint) for value, setpoint in pairs if value is not None]
    measured = math.fsum(value for value, _ in known) if known else None
    if all(setpoint is None for _, setpoint in known):
        return measured, None
    return measured, math.fsum(value if setpoint is None else setpoint for value, setpoint in known)


class Fleet:
    def __init__(self) -> None:
        self.sites: dict[str, Site] = {}
        self.connected = False
        self.received = 0
        self.dropped: Counter[DropReason] = Counter()
        self._entry_ids = itertools.count(1)
        self._wants_room = False

    def node(self, site: str, name: str) -> Node | None:
        return self.sites[site].nodes.get(name) if site in self.sites else None

    def all_nodes(self) -> Iterator[tuple[Site, Node]]:
        return ((site, node) for site in self.sites.values() for node in site.nodes.values())

    def receive(self, delivery: Delivery, now_s: float) -> None:
        self.received += 1
        try:
            site, name, leaf = intake.address(delivery.topic)
            if delivery.payload or leaf not in (topics.INFO, topics.STATUS, FEEDER):
                message = intake.read(site, name, leaf, delivery)
                self._apply(*self._admit(site, name, now_s), message, now_s)
            elif leaf == topics.INFO:  # clearing it is how a node is retired
                self._forget(site, name)
            elif leaf == FEEDER and site in self.sites:
                self.sites[site].feeder = Feeder()
        except DropError as drop:
            self.dropped[drop.reason] += 1

    def set_connected(self, connected: bool, now_s: float, reason: str = "") -> None:
        if connected == self.connected:
            return
        self.connected = connected
        for _, node in self.all_nodes():
            node.expected_s = now_s if connected else None
        name = "broker back" if connected else "broker lost"
        for site in self.sites.values():
            site.events.append(Entry(next(self._entry_ids), now_s, None, "contact", name, reason))

    def sample(self, now_s: float) -> None:
        """Call at a steady pace: it writes the history, and notices who has fallen silent."""
        if self._wants_room:
            self._make_room(now_s)
        for site, node in self.all_nodes():
            node.sample(now_s)
            if node.state(now_s) == "silent" and not node.reported_lost:
                self._note_contact(site, node, "silent", "telemetry is overdue", now_s)
        for site in self.sites.values():
            site.history.append(now_s, site.totals(now_s))

    def _apply(self, site: Site, node: Node, message: intake.Message, now_s: float) -> None:
        if isinstance(message, bool):
            if message and not node.online:
                node.expected_s = now_s
                node.reasons.clear()
            elif node.online and not message and node.heard_s is not None:
                self._note_contact(site, node, "offline", "stopped, or lost the broker", now_s)
            node.online = message
        elif isinstance(message, Info):
            node.info = message
        elif isinstance(message, FeederMap | FeederEstimate):
            site.feeder.hear(message, now_s)
        elif isinstance(message, Event):
            self._note(site, node, message.kind, message.name, message.reason, now_s)
        else:
            # An event follows its cycle's telemetry, so by the next one it counts as missed.
            last, mode = node.telemetry, message.mode
            if last and last.reason and last.mode == mode and mode not in node.reasons:
                self._note(site, node, "mode", mode, last.reason, now_s)
            node.hear(message, now_s)
            if node.reported_lost:
                self._note_contact(site, node, "back", "reporting again", now_s)

    def _note_contact(self, site: Site, node: Node, name: str, reason: str, now_s: float) -> None:
        node.reported_lost = name != "back"
        self._note(site, node, "contact", name, reason, now_s)

    def _note(
        self, site: Site, node: Node, kind: EntryKind, name: str, reason: str, now_s: float
    ) -> None:
        entry = Entry(next(self._entry_ids), now_s, node.name, kind, name, reason)
        node.note(entry)
        site.events.append(entry)

    def _admit(self, site_name: str, name: str, now_s: float) -> tuple[Site, Node]:
        site = self.sites.get(site_name)
        if site is None or name not in site.nodes:
            count = sum(len(known.nodes) for known in self.sites.values())
            if count >= MAX_NODES or (site is None and len(self.sites) >= MAX_SITES):
                self._wants_room = True
                raise DropError("too-many-names")
            site = self.sites.setdefault(site_name, site or Site(site_name))
            site.nodes[name] = Node(name, now_s)
        return site, site.nodes[name]

    def _make_room(self, now_s: float) -> None:
        self._wants_room = False
        for site, node in list(self.all_nodes()):
            if node.expected_s is not None and node.is_stale(now_s):
                quiet_s = now_s - max(node.heard_s or -math.inf, node.expected_s)
                if quiet_s > (_FORGET_SILENT_S if node.info else _FORGET_NAMELESS_S):
                    self._forget(site.name, node.name)

    def _forget(self, site: str, name: str) -> None:
        if self.node(site, name):
            del self.sites[site].nodes[name]
            if not self.sites[site].nodes:
                del self.sites[site]
