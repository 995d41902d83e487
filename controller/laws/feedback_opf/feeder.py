"""A circuit with the fleet on it: where its inverters feed in, and what its nodes read."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.estimator import Estimator
from controller.laws.feedback_opf.readings import Readings
from controller.laws.feedback_opf.settings import CoordinatorSettings
from controller.laws.network import Network


class Feeder:
    """It starts with the forecast loads and no output."""

    def __init__(self, settings: CoordinatorSettings, network: Network) -> None:
        inverters = [node for node in settings.nodes if node.rating_kva is not None]
        self.inverters = [node.name for node in inverters]
        self.ratings_va = np.array([1e3 * (node.rating_kva or 0) for node in inverters])
        scale_va = max(self.ratings_va.sum(), sum(abs(load.p_w) for load in network.loads), 1e3)
        self.circuit = circuit = Circuit(network, scale_va)
        circuit.solve(np.zeros(circuit.causes))
        self.by_inverter = _by_inverter(circuit, self.inverters)
        names = [node.name for node in settings.nodes]
        self.readings = Readings(circuit, names, settings.export_meter, scale_va)

    @cached_property
    def estimator(self) -> Estimator:
        """It takes its slopes from the circuit's state at the first use."""
        readings = self.readings
        return Estimator(
            self.circuit, readings.rows(), readings.leeway, self.by_inverter, self.ratings_va
        )


def _by_inverter(circuit: Circuit, inverters: list[str]) -> Any:
    """The circuit's causes from each inverter's P, then each one's Q."""
    legs = [circuit.network.nodes.get(name, ()) for name in inverters]
    rows = np.array([leg for own in legs for leg in own], dtype=np.intp)
    columns = np.array([at for at, own in enumerate(legs) for _ in own], dtype=np.intp)
    shares = [1 / len(own) for own in legs for _ in own]
    places = np.r_[rows, rows + len(circuit.nominal_v)], np.r_[columns, columns + len(inverters)]
    return sparse.csr_array((2 * shares, places), shape=(circuit.causes, 2 * len(inverters)))
