"""A grid-following inverter: a lag, a rating circle with priority for Q, and maybe a battery."""

import math

from protocols.device import Measurement
from simulator.plant.ieee1547 import Ieee1547, ceases, q_range_share
from simulator.plant.protection import Protection
from simulator.plant.spec import InverterSpec, Setup
from simulator.plant.terminal import Ambient, Converter

_SETPOINT_STEP = 1e-4  # of the rating: the registers hold hundredths of a percent
_REGISTER_MAX = 32_767
_OVERLOAD = 1.5  # that the power registers have room for


def _within(value: float, low: float, high: float) -> float:
    """Several times as fast as `min` and `max`."""
    return low if value < low else high if value > high else value


class Inverter(Converter):
    def __init__(
        self, spec: InverterSpec, nominal_voltage_v: float, setup: Setup, ambient: Ambient
    ) -> None:
        info = spec.device_info()
        super().__init__(spec.name, info, nominal_voltage_v, 1 if spec.phase else 3, ambient)
        self.spec = spec
        self.sun_scale = 1.0
        self._standard = Ieee1547() if (spec.response or setup.response) == "ieee-1547" else None
        self.protection = Protection() if setup.trips or self._standard else None
        self.soc_pct = spec.battery.soc_pct if spec.battery else None
        self._series = setup.available_series.get(spec.name)
        self._rating_va = 1e3 * spec.rating_kva
        self._setpoint_step = _SETPOINT_STEP * self._rating_va
        self._peak_w = 1e3 * (spec.available_kw or 0.0)
        self._lag_s = setup.lag_s if spec.lag_s is None else spec.lag_s
        self._q_min_var = -(info.ratings.q_absorb_max_var or 0.0)
        self._q_max_var = info.ratings.q_inject_max_var or 0.0
        self._step_w = 10.0 ** math.ceil(math.log10(_OVERLOAD * self._rating_va / _REGISTER_MAX))
        self._is_solar = spec.energy == "solar"
        self._is_fuelled = spec.energy == "fuel"
        self._asleep = False
        self._is_settled = False

    @property
    def trips(self) -> int:
        return self.protection.trips if self.protection else 0

    def supply_w(self, time_s: float) -> float:
        """What its source of energy offers, up to the rating."""
        supply_w = self._peak_w * self.sun_scale
        if self._is_solar:
            supply_w *= self._ambient.sun_factor
        if self._series is not None:
            supply_w *= max(self._series.at(time_s), 0.0)
        return supply_w if supply_w < self._rating_va else self._rating_va

    def sleeps_with(self, supply_w: float) -> bool:
        return self.spec.sleeps_at_night and supply_w <= 0 and self.soc_pct is None

    def advance(self, dt_s: float, energised: bool) -> None:
        """Move to the present, `dt_s` after the last call. The first call finds it at rest."""
        if self.available_w:
            self.available_wh += self.available_w * dt_s / 3600
            self.curtailed_wh += self.curtailed_w * dt_s / 3600
        if self.outside is not None:
            self.p_w, self.q_var = self.outside
            self.available_w = self.curtailed_w = 0.0  # nobody knows a real one's sun
            return
        supply_w = self.supply_w(self._ambient.profile_time_s)
        self.available_w = 0.0 if self._is_fuelled else supply_w
        self._asleep = self.sleeps_with(supply_w)
        if self.protection is not None and dt_s:
            self.protection.watch(self.voltages_pu, dt_s)
        is_tripped = self.protection is not None and self.protection.tripped
        if is_tripped and self._standard is not None:
            self._standard.trip()
        if self._asleep or not energised or is_tripped:
            self.p_w = self.q_var = 0.0
            self.curtailed_w = self.available_w
        else:
            self._follow(supply_w, dt_s)
        self._is_settled = True

    def _follow(self, supply_w: float, dt_s: float) -> None:
        share = 1.0 - math.exp(-dt_s / self._lag_s) if self._lag_s and self._is_settled else 1.0
        charge_w, discharge_w = (0.0, 0.0) if self.soc_pct is None else self._battery_room_w(dt_s)
        wanted_w = asked_w = self.held("p_set")
        if wanted_w is None:
            wanted_w = 1e3 * self.spec.idle_kw if self._is_fuelled else supply_w
        # Only commands lag. The sun, the circle and a full battery bind at once.
        wanted_w = _within(wanted_w, -charge_w, supply_w + discharge_w)
        if self._standard is None:
            if (limit_w := self.held("p_limit")) is not None and limit_w < wanted_w:
                wanted_w = max(limit_w, 0.0)
            wanted_var = _within(self.held("q") or 0.0, self._q_min_var, self._q_max_var)
            self.q_var += share * (wanted_var - self.q_var)
        else:
            wanted_w, self.q_var = self._by_the_standard(self._standard, wanted_w, dt_s)
            if asked_w is None or self._has_ceased:
                share = 1.0
        square = self._rating_va * self._rating_va - self.q_var * self.q_var
        room_w = math.sqrt(square) if square > 0.0 else 0.0
        p_w = _within(self.p_w + share * (wanted_w - self.p_w), -charge_w, supply_w + discharge_w)
        p_w = self.p_w = _within(p_w, -room_w, room_w)
        used_w = _within(p_w if self._is_fuelled else p_w + charge_w, 0.0, supply_w)
        is_held_back = wanted_w < supply_w or room_w < supply_w
        self.curtailed_w = max(self.available_w - used_w, 0.0) if is_held_back else 0.0
        if self.soc_pct is not None:
            self._store(used_w - p_w, dt_s)

    @property
    def _has_ceased(self) -> bool:
        return self._is_settled and ceases(self.voltages_pu)

    def _by_the_standard(
        self, standard: Ieee1547, wanted_w: float, dt_s: float
    ) -> tuple[float, float]:
        """P before the rating circle cuts it, and Q. The ramps run on while it has ceased."""
        rating_va, limit_w, asked_var = self._rating_va, self.held("p_limit"), self.held("q")
        dt_s = dt_s if self._is_settled else math.inf
        ceiling = standard.p_ceiling(limit_w and limit_w / rating_va, dt_s)
        p_w = min(wanted_w, rating_va * ceiling)
        asked_var = asked_var and min(max(asked_var, self._q_min_var), self._q_max_var)
        q_var = rating_va * standard.q(asked_var and asked_var / rating_va, dt_s)
        if self._has_ceased:
            return 0.0, 0.0
        share = 1.0 if self.spec.takes_p_target else q_range_share(p_w / rating_va)
        return p_w, min(max(q_var, share * self._q_min_var), share * self._q_max_var)

    def _battery_room_w(self, dt_s: float) -> tuple[float, float]:
        """How fast the battery can charge and discharge, without overshooting in this step."""
        battery, soc = self.spec.battery, (self.soc_pct or 0.0) / 100
        if battery is None:
            return 0.0, 0.0
        power_w = self.info.ratings.charge_max_w or 0.0
        whole_w = 3.6e6 * battery.capacity_kwh / max(dt_s, 1e-3)
        return (
            min(power_w, (1 - soc) * whole_w / battery.efficiency),
            min(power_w, soc * whole_w * battery.efficiency),
        )

    def _store(self, power_w: float, dt_s: float) -> None:
        if (battery := self.spec.battery) is not None and self.soc_pct is not None:
            kept = battery.efficiency if power_w > 0 else 1 / battery.efficiency
            gain_pct = 100 * kept * power_w * dt_s / (3.6e6 * battery.capacity_kwh)
            self.soc_pct = min(max(self.soc_pct + gain_pct, 0.0), 100.0)

    def _read(self) -> Measurement:
        if self._asleep:
            return Measurement(asleep=True)
        ambient, p_w, q_var, step_w = self._ambient, self.p_w, self.q_var, self._step_w
        if deviation_pct := ambient.noise.power_pct:
            p_w += ambient.random.gauss(0, deviation_pct / 100 * self._rating_va)
            q_var += ambient.random.gauss(0, deviation_pct / 100 * self._rating_va)
        return Measurement(
            self._phase_voltages_v(),
            round(p_w / step_w) * step_w,
            round(q_var / step_w) * step_w,
            ambient.frequency_hz,
            self.soc_pct and round(self.soc_pct, 2),
            False,
            self.protection is not None and self.protection.tripped,
        )
