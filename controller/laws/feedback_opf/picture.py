"""The feeder and its estimated state by bus and branch, as the live page draws them."""

import numpy as np

from controller.laws.feedback_opf.arrays import Floats, Indices
from controller.laws.network import Network
from protocols.mqtt.feeder import FeederEstimate, FeederMap


class Picture:
    """`watched` are the legs that count, and `rated` has the element of each rated current."""

    def __init__(self, network: Network, watched: Indices, rated: Indices) -> None:
        buses = {bus: at for at, bus in enumerate(dict.fromkeys(leg.bus for leg in network.legs))}
        links = [
            (at, item, other)
            for at, item in enumerate(network.elements)
            for other in dict.fromkeys(item.buses[1:])
            if other != item.buses[0] and {other, item.buses[0]} <= buses.keys()
        ]
        # A supply behind an impedance has no bus of its own, and is drawn at the one that it feeds.
        fed = {supply.point for supply in network.supplies}
        sources = {leg.bus for leg in network.legs if leg.point in fed} or {
            bus for item in network.elements if fed.intersection(item.points) for bus in item.buses
        }
        self.map = FeederMap(
            buses=list(buses),
            sources=sorted(buses[bus] for bus in sources & buses.keys()),
            branches=[item.name for _, item, _ in links],
            from_bus=[buses[item.buses[0]] for _, item, _ in links],
            to_bus=[buses[other] for _, _, other in links],
            transformers=[at for at, link in enumerate(links) if link[1].kind == "transformer"],
            nodes={
                name: buses[network.legs[legs[0]].bus]
                for name, legs in network.nodes.items()
                if legs
            },
        )
        self._watched, self._rated, self._elements = watched, rated, len(network.elements)
        self._bus_of = np.array([buses[network.legs[at].bus] for at in watched], dtype=np.intp)
        self._drawn = np.array([at for at, _, _ in links], dtype=np.intp)

    def estimate(
        self, leg_pu: Floats, loading: Floats, distrusted: list[str], unheard: list[str]
    ) -> FeederEstimate:
        lowest_pu, highest_pu = np.full((2, len(self.map.buses)), np.nan)
        np.fmin.at(lowest_pu, self._bus_of, leg_pu[self._watched])
        np.fmax.at(highest_pu, self._bus_of, leg_pu[self._watched])
        loading_pct = np.full(self._elements, np.nan)
        np.fmax.at(loading_pct, self._rated, 100 * loading)
        return FeederEstimate(
            voltage_min_pu=lowest_pu.tolist(),
            voltage_max_pu=highest_pu.tolist(),
            loading_pct=loading_pct[self._drawn].tolist(),
            distrusted=distrusted,
            unheard=unheard,
        )
