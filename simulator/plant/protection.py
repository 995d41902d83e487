"""The voltage trips of an IEEE 1547-2018 category III inverter."""

# A limit in per unit, and the seconds for which the voltage may be past it.
_ABOVE = ((1.10, 13.0), (1.20, 0.16))
_BELOW = ((0.88, 21.0), (0.50, 2.0))
_RETURN_BAND_PU = (0.917, 1.05)
_RETURN_AFTER_S = 300.0


class Protection:
    def __init__(self) -> None:
        self.tripped = False
        self.trips = 0
        self._past_s = dict.fromkeys((*_ABOVE, *_BELOW), 0.0)
        self._calm_s = 0.0

    def watch(self, voltages_pu: tuple[float, ...], dt_s: float) -> None:
        """The voltages have stood for `dt_s`."""
        low_pu, high_pu = min(voltages_pu), max(voltages_pu)
        if self.tripped:
            is_calm = _RETURN_BAND_PU[0] <= low_pu and high_pu <= _RETURN_BAND_PU[1]
            self._calm_s = self._calm_s + dt_s if is_calm else 0.0
            self.tripped = self._calm_s < _RETURN_AFTER_S
            return
        for rule, past_s in self._past_s.items():
            is_past = high_pu > rule[0] if rule in _ABOVE else low_pu < rule[0]
            self._past_s[rule] = past_s + dt_s if is_past else 0.0
        if any(past_s >= rule[1] for rule, past_s in self._past_s.items()):
            self.tripped, self._calm_s = True, 0.0
            self.trips += 1
            self._past_s = dict.fromkeys(self._past_s, 0.0)
