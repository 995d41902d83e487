"""The nodes' reports, as the vector of readings that the estimator takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from controller.laws import Heard
from controller.laws.feedback_opf.arrays import Floats, Mask
from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.regulators import Relays

_METER_PU = 2.0  # the feeder's whole power counts as this much voltage, which sets a meter's weight
# The estimator's slopes are never exact. Fitting readings more closely than this would drive it
# along directions that it cannot see, such as a lower source behind a higher tap.
_LINEAR_ERROR_PU = 0.0002
_MOST_METERED = 10.0  # times the feeder's power: a larger reading is in the wrong unit


class Readings:
    """First a voltage *sensor* for each leg of each node, then the source meter's P and Q.

    Last comes each regulator's setpoint, since its voltage is seldom far from that.
    """

    def __init__(
        self, circuit: Circuit, names: list[str], meter: str | None, scale_va: float
    ) -> None:
        self._circuit, self._meter, self._per_va = circuit, meter, _METER_PU / scale_va
        self._most_va = _MOST_METERED * scale_va
        network = circuit.network
        self._own: dict[str, slice] = {}
        self.owners: list[str] = []
        for name in names:
            legs = network.nodes.get(name, ())
            self._own[name] = slice(len(self.owners), len(self.owners) + len(legs))
            self.owners += [name] * len(legs)
        self.legs = np.array([at for name in names for at in network.nodes.get(name, ())], np.intp)
        count, regulators = len(self.legs), network.regulators
        self.sensors, self.metered = slice(count), slice(count, count + 2)
        self.regulated = slice(count + 2, None)
        setpoints_pu = [item.setpoint_pu for item in regulators]
        self.values = np.r_[np.full(count + 2, np.nan), setpoints_pu]
        dead_bands_pu = np.array([item.dead_band_pu for item in regulators])
        self.leeway = np.r_[np.full(count + 2, _LINEAR_ERROR_PU), dead_bands_pu / 2]
        self.fresh: Mask = np.zeros(len(self.values), dtype=bool)
        # How far the lowest and the highest phase lie from a reading that is the mean of several.
        self.spread_pu = np.zeros((2, count))
        self._marks: dict[str, float] = {}

        self._relays = Relays(circuit)

    def take(self, heard: Mapping[str, Heard], factor: float) -> None:
        """The circuit carries `factor` times the real powers."""
        values, fresh = self.values, self.fresh
        marks = {name: each.body.mark(each.received_s) for name, each in heard.items()}
        fresh[:] = False
        fresh[self.regulated] = True
        for name, own in self._own.items():
            if (news := heard.get(name)) is None:
                values[own] = np.nan
            elif marks[name] != self._marks.get(name) and own.start < own.stop:
                fresh[own] = True
                self._read_voltages(own, news.body.voltages_pu)
        news = heard.get(self._meter or "")
        if news is None or abs(complex(news.body.p_w, news.body.q_var)) > self._most_va:
            values[self.metered] = np.nan
        else:
            fresh[self.metered] = marks[self._meter or ""] != self._marks.get(self._meter or "")
            values[self.metered] = news.body.p_w, news.body.q_var
            values[self.metered] *= factor * self._per_va
        self._marks = marks

    def _read_voltages(self, own: slice, phases_pu: tuple[float, ...]) -> None:
        count = own.stop - own.start
        if len(phases_pu) == count:
            self.values[own] = phases_pu
            return
        self.values[own] = mean_pu = sum(phases_pu) / len(phases_pu)
        if count == 1:
            self.spread_pu[:, own.start] = min(phases_pu) - mean_pu, max(phases_pu) - mean_pu
        else:  # the reading says nothing of how the phases differ
            estimated_pu = self._circuit.leg_pu[self.legs[own]]
            self.values[own] += estimated_pu - estimated_pu.mean()

    def modelled(self) -> Floats:
        """What each would read in the circuit's present state."""
        circuit = self._circuit
        supplied = circuit.supplied_va() * self._per_va if self._meter else 0j
        parts: list[Any] = [circuit.leg_pu[self.legs], [supplied.real, supplied.imag]]
        if circuit.network.regulators:
            parts.append(self._relays.voltages_pu())
        return np.concatenate(parts)

    def rows(self) -> Any:
        """The slopes of `modelled` by the circuit's voltages."""
        circuit = self._circuit
        supplied = self._per_va * circuit.supplied_rows()
        return sparse.vstack(
            [circuit.magnitude_rows(self.legs), supplied, self._relays.rows()], "csr"
        )
