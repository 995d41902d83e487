"""The fleet's summed readings and ratings, from its nodes' `telemetry` and `info`."""

from collections.abc import Iterable, Mapping
from statistics import fmean

import msgspec
from msgspec import Struct

from controller.peers import MAX_SENDERS
from protocols.device import Ratings
from protocols.mqtt import topics
from protocols.mqtt.messages import Delivery, Info, Telemetry

LEAVES = (topics.INFO, topics.TELEMETRY)

_LARGEST = 1e12


class Totals(Struct, frozen=True, kw_only=True):
    """Ratings cover every inverter. Readings cover those that are heard, and are None for none."""

    rating_va: float = 0.0
    p_max_w: float = 0.0
    q_inject_max_var: float = 0.0
    q_absorb_max_var: float = 0.0
    nominal_voltage_v: float | None = None
    p_w: float | None = None
    q_var: float | None = None
    voltage_v: float | None = None  # the mean of the inverters
    frequency_hz: float | None = None
    unheard: int = 0
    asleep: bool = False
    curtailing: bool = False


class FleetTotals:
    """`planned_va` names the inverters, if the law knows them. A device's own rating wins."""

    def __init__(self, planned_va: Mapping[str, float] | None, silence_s: float) -> None:
        self._planned_va = planned_va
        self._silence_s = silence_s
        self._ratings = {name: Ratings(rating_va=va) for name, va in (planned_va or {}).items()}
        self._nominal_v: dict[str, float] = {}
        self._readings: dict[str, tuple[Telemetry, float]] = {}

    def receive(self, node: str, leaf: str, delivery: Delivery, now_s: float) -> None:
        is_known = node in self._ratings
        try:
            if leaf == topics.TELEMETRY and is_known and not delivery.retained:
                self._readings[node] = msgspec.json.decode(delivery.payload, type=Telemetry), now_s
            elif leaf == topics.INFO and (is_known or self._takes_strangers()):
                self._note(node, msgspec.json.decode(delivery.payload, type=Info))
        except (ValueError, RecursionError):
            return

    def totals(self, now_s: float) -> Totals:
        heard = [
            reading
            for node, (reading, heard_s) in self._readings.items()
            if node in self._ratings and now_s - heard_s < self._silence_s
        ]
        asleep = sum(reading.mode == "asleep" for reading in heard)
        awake = [reading for reading in heard if reading.mode != "asleep"]
        powers_w = _sane(reading.p_w for reading in awake) + asleep * [0.0]
        powers_var = _sane(reading.q_var for reading in awake) + asleep * [0.0]
        return Totals(
            rating_va=self._rated("rating_va"),
            p_max_w=self._rated("p_max_w"),
            q_inject_max_var=self._rated("q_inject_max_var"),
            q_absorb_max_var=self._rated("q_absorb_max_var"),
            nominal_voltage_v=_mean(self._nominal_v.values()),
            p_w=sum(powers_w) if powers_w else None,
            q_var=sum(powers_var) if powers_var else None,
            voltage_v=_mean(reading.voltage_v for reading in awake),
            frequency_hz=_mean(reading.frequency_hz for reading in awake),
            unheard=len(self._ratings) - len(powers_w),
            asleep=bool(heard) and not awake,
            curtailing=any(reading.curtailing for reading in awake),
        )

    def _takes_strangers(self) -> bool:
        return self._planned_va is None and len(self._ratings) < MAX_SENDERS

    def _note(self, node: str, info: Info) -> None:
        """A node that restarts at night knows no ratings, so the last ones stay."""
        ratings = info.ratings
        if info.role != "inverter":
            self._ratings.pop(node, None)
        elif ratings is not None and any(_sane([ratings.rating_va, ratings.p_max_w])):
            self._ratings[node] = ratings
            if info.nominal_voltage_v:
                self._nominal_v[node] = info.nominal_voltage_v

    def _rated(self, name: str) -> float:
        """A rating that a device does not give is taken to be its apparent power."""
        return sum(
            next(iter(_sane([getattr(ratings, name), ratings.rating_va, ratings.p_max_w])), 0.0)
            for ratings in self._ratings.values()
        )


def _sane(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None and abs(value) < _LARGEST]


def _mean(values: Iterable[float | None]) -> float | None:
    known = _sane(values)
    return fmean(known) if known else None
