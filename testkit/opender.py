"""EPRI's OpenDER as the model behind a simulated inverter, to check ours and the laws against."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from opender import DER, DER_PV

from simulator.plant.inverter import Inverter


class OpenDer:
    """A solar inverter with OpenDER's default settings, and the ratings of `inverter`."""

    def __init__(self, inverter: Inverter, period_s: float) -> None:
        ratings = inverter.info.ratings
        self._rating_va = rating_va = inverter.rating_va
        self._period_s = period_s
        self._q_range_var = -ratings.q_absorb_max_var, ratings.q_inject_max_var
        logging.disable(logging.WARNING)  # it warns about the nameplate values that are left out
        try:
            self.der = DER_PV(
                NP_VA_MAX=rating_va,
                NP_P_MAX=rating_va,
                NP_P_MAX_OVER_PF=rating_va,
                NP_P_MAX_UNDER_PF=rating_va,
                NP_Q_MAX_INJ=ratings.q_inject_max_var,
                NP_Q_MAX_ABS=ratings.q_absorb_max_var,
            )
        finally:
            logging.disable(logging.NOTSET)

    def step(
        self,
        sun_w: float,
        limit_w: float | None,
        q_var: float | None,
        voltages_pu: tuple[float, ...],
    ) -> tuple[float, float]:
        settings, (least_var, most_var) = self.der.der_file, self._q_range_var
        settings.AP_LIMIT_ENABLE = limit_w is not None
        settings.AP_LIMIT = min(max((limit_w or 0.0) / self._rating_va, 0.0), 1.0)
        settings.CONST_Q_MODE_ENABLE = q_var is not None
        settings.CONST_Q = min(max(q_var or 0.0, least_var), most_var) / self._rating_va
        DER.t_s = self._period_s
        # It knows only 60 Hz grids, and trips at 50.
        self.der.update_der_input(v_pu=list((voltages_pu * 3)[:3]), f=60, p_dc_w=sun_w)
        p_w, q_var = self.der.run()
        return float(p_w), float(q_var)


@contextmanager
def opender_inverters(period_s: float) -> Iterator[dict[str, OpenDer]]:
    """Within this block, OpenDER decides the P and Q of every simulated inverter."""
    models: dict[str, OpenDer] = {}

    def follow(inverter: Inverter, supply_w: float, dt_s: float) -> None:
        if not dt_s:
            models[inverter.name] = OpenDer(inverter, period_s)
        voltages_pu = inverter.voltages_pu if dt_s else (1.0,)
        inverter.p_w, inverter.q_var = models[inverter.name].step(
            supply_w, inverter.held("p_limit"), inverter.held("q"), voltages_pu
        )
        inverter.curtailed_w = max(supply_w - inverter.p_w, 0.0)

    with patch.object(Inverter, "_follow", follow):
        yield models
