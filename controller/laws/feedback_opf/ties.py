"""The ways in which one switching operation can change a feeder."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from msgspec import structs

from controller.laws.network import Element, Network

_Feeds = dict[str, tuple[str, int] | None]  # by bus: the one before it, and the element between


@dataclass(frozen=True)
class Operation:
    """A tie is closed. One line of `stretch` is opened, or the feeder is left with a loop.

    No node is fed from within a stretch, so the readings hardly show which of its lines it is.
    """

    tie: Element
    stretch: tuple[int, ...] = ()  # among the network's elements

    def applied_to(self, network: Network) -> Network:
        elements = list(network.elements)
        if self.stretch:  # in its place, because regulators know their element by number
            elements[self.stretch[len(self.stretch) // 2]] = self.tie
        else:
            elements.append(self.tie)
        return structs.replace(network, elements=tuple(elements))

    def described_in(self, network: Network) -> str:
        closed = f"line {self.tie.name} seems to be closed"
        if not self.stretch:
            return closed
        first, last = (network.elements[self.stretch[at]].name for at in (-1, 0))
        opened = f"line {first}" if first == last else f"one of the lines from {first} to {last}"
        return f"{closed}, and {opened} open"


def operations_on(network: Network) -> list[Operation]:
    feeds = _feeds(network)
    nodes_behind: Counter[int] = Counter()
    for legs in filter(None, network.nodes.values()):
        nodes_behind.update(_to_the_source(network.legs[legs[0]].bus, feeds))
    operations = []
    for tie in network.ties:
        operations.append(Operation(tie))
        one, other = ([*_to_the_source(bus, feeds)] for bus in tie.buses)
        shared = set(one) & set(other)
        for path in (one, other):
            lines = [at for at in path if at not in shared and network.elements[at].kind == "line"]
            stretches = groupby(lines, nodes_behind.__getitem__)
            operations += [Operation(tie, tuple(each)) for nodes, each in stretches if nodes]
    return operations


def _feeds(network: Network) -> _Feeds:
    neighbours: defaultdict[str, list[tuple[str, int]]] = defaultdict(list)
    for at, element in enumerate(network.elements):
        for other in element.buses[1:]:
            neighbours[element.buses[0]].append((other, at))
            neighbours[other].append((element.buses[0], at))
    fed = {supply.point for supply in network.supplies}
    feeds: _Feeds = {leg.bus: None for leg in network.legs if leg.point in fed}
    reached = list(feeds)
    for bus in reached:
        for other, at in neighbours[bus]:
            if other not in feeds:
                feeds[other] = bus, at
                reached.append(other)
    return feeds


def _to_the_source(bus: str, feeds: _Feeds) -> Iterator[int]:
    while feed := feeds.get(bus):
        bus, element = feed
        yield element
