"""The ways to set P and Q that a SunSpec device really implements, best first."""

from collections.abc import Iterator

from msgspec.structs import replace

from protocols.device import Control, Ratings
from protocols.modbus.codec import Register, Words
from protocols.modbus.maps import (
    ControlMap,
    fixed,
    neutral,
    percent_unit,
    power_factor_unit,
    q_per_w,
    unity,
)
from protocols.modbus.profile import Fixed, PercentBase, SunSpecVariant, Switch
from protocols.modbus.registers import Direction
from protocols.modbus.sunspec.layout import Model

_Found = Iterator[tuple[Control, ControlMap | None]]

_USUAL_LOWEST_POWER_FACTOR = 0.8  # where the device states none
_POWER_FACTOR_POINTS = (
    *((120, "PFRtgQ1"), (120, "PFRtgQ4"), (121, "PFMinQ1"), (121, "PFMinQ4")),
    *((702, "PFOvrExtRtg"), (702, "PFUndExtRtg")),
)


class _Points:
    """One control model, as the device filled it in."""

    def __init__(self, model: Model, words: Words, flash: tuple[str, ...]) -> None:
        self._model = model
        self._words = words
        self._flash = flash

    def value(self, name: str) -> float | None:
        return self._model.value(name, self._words)

    def scaled(self, name: str) -> Register | None:
        """The point, if its scale is known. Its value may still read as not implemented."""
        register = self._model.register(name)
        if register is None or register.exponent(self._words) is None:
            return None
        return replace(register, flash=name in self._flash)

    def implemented(self, name: str) -> Register | None:
        return None if self.value(name) is None else self.scaled(name)

    def switch(self, name: str, enabled: int = 1) -> Switch | None:
        if (register := self.implemented(name)) is None:
            return None
        return Switch(register.address, flash=register.flash, enabled=enabled)

    def setting(self, name: str, value: float) -> Fixed | None:
        register = self.implemented(name)
        return None if register is None else fixed(register, value)

    def settings(self, **values: float) -> tuple[Fixed, ...]:
        """Writes for those of `values` that the device has, and holds otherwise."""
        differing = (self.setting(n, v) for n, v in values.items() if self.value(n) != v)
        return tuple(filter(None, differing))


def control_ways(
    models: dict[int, Model], words: Words, ratings: Ratings, variant: SunSpecVariant
) -> dict[Control, list[ControlMap]]:
    points = {id_: _Points(model, words, variant.flash) for id_, model in models.items()}
    found: list[tuple[Control, ControlMap | None]] = []
    if 704 in points:
        found += [*_power_704(points[704], ratings), *_reactive_704(points[704], ratings)]
    if 123 in points:
        available = models[122].register("VArAval") if 122 in models else None
        found += [
            *_limit_123(points[123], ratings),
            *_reactive_123(points[123], ratings, available),
        ]
    if 124 in points:
        found += _storage_124(points[124])
    # A power factor comes last, since it gives no Q without P.
    stated = [points[id_].value(name) for id_, name in _POWER_FACTOR_POINTS if id_ in points]
    usable = [abs(factor) for factor in stated if factor and 0.5 <= abs(factor) < 1]
    most = q_per_w(max(usable, default=_USUAL_LOWEST_POWER_FACTOR))
    for model_id, power_factor in ((704, _power_factor_704), (123, _power_factor_123)):
        if model_id in points and (unit := power_factor_unit(ratings)):
            found += power_factor(points[model_id], unit, most)
    ways: dict[Control, list[ControlMap]] = {}
    for control, way in found:
        if way is None or way.enable is None:
            continue
        switch = way.enable
        if switch.flash and control == "p_set":  # no target asks for nothing
            way = replace(way, release=(fixed(switch, switch.disabled), *way.release))
        elif switch.flash:  # the switch is spared, so the value has to release it
            idle = unity(way.value) if way.q_per_w else neutral(control)
            way = replace(way, release=(fixed(way.value, idle),))
        ways.setdefault(control, []).append(replace(way, relatch=control in variant.relatch))
    return ways


def _way(
    value: Register | None, base: PercentBase | None, ratings: Ratings, **fields: object
) -> ControlMap | None:
    unit = percent_unit(base, ratings) if base else (1.0, 1.0)
    if value is None or unit is None:
        return None
    return replace(ControlMap(value, unit, is_percent=base is not None), **fields)


def _limit_123(points: _Points, ratings: Ratings) -> _Found:
    # An SMA's percentage can read as not implemented, so the switch and the scale decide.
    way = _way(
        points.scaled("WMaxLimPct"),
        "p_max_w",
        ratings,
        timer=points.implemented("WMaxLimPct_RvrtTms"),
        setup=points.settings(WMaxLimPct_WinTms=0),
        enable=points.switch("WMaxLim_Ena"),
        repeats_enable=True,
    )
    yield "p_limit", way


def _reactive_123(points: _Points, ratings: Ratings, available: Register | None) -> _Found:
    modes: list[tuple[int, str, PercentBase]] = [
        (1, "VArWMaxPct", "p_max_w"),
        (2, "VArMaxPct", "q_max_var"),
    ]
    # WMax is the base that makers agree on, but 100 % of it must reach the Q rating.
    q_max_var = max(ratings.q_inject_max_var or 0, ratings.q_absorb_max_var or 0)
    if q_max_var > (ratings.p_max_w or 0):
        modes.reverse()
    shared = {
        "timer": points.implemented("VArPct_RvrtTms"),
        "setup": points.settings(VArPct_WinTms=0),
        "enable": points.switch("VArPct_Ena"),
        "repeats_enable": True,
    }
    for mode, name, base in modes:
        selected = points.value("VArPct_Mod") == mode
        value = points.scaled(name) if selected else points.implemented(name)
        yield "q", _way(value, base, ratings, mode=points.setting("VArPct_Mod", mode), **shared)
    if available is not None:
        shared |= {"mode": points.setting("VArPct_Mod", 3), "live_base": available}
        yield "q", _way(points.implemented("VArAvalPct"), None, ratings, is_percent=True, **shared)


def _power_factor_123(points: _Points, unit: tuple[float, float], most_q_per_w: float) -> _Found:
    """Its sign follows the EEI convention, in which a generator that injects Q is negative."""
    if (value := points.implemented("OutPFSet")) is None:
        return
    way = ControlMap(
        replace(value, scale=-value.scale),
        unit,
        timer=points.implemented("OutPFSet_RvrtTms"),
        setup=points.settings(OutPFSet_WinTms=0),
        enable=points.switch("OutPFSet_Ena"),
        repeats_enable=True,
        q_per_w=most_q_per_w,
    )
    yield "q", way


def _power_factor_704(points: _Points, unit: tuple[float, float], most_q_per_w: float) -> _Found:
    value, excitation = points.implemented("PFWInj.PF"), points.implemented("PFWInj.Ext")
    if value is None or excitation is None:
        return
    direction = Direction(excitation.address, flash=excitation.flash, positive=0, negative=1)
    way = ControlMap(value, unit, direction=direction, q_per_w=most_q_per_w)
    yield "q", replace(way, **_shared_704(points, "PFWInj", **{"PFWInjRvrt.PF": 1}))


def _storage_124(points: _Points) -> _Found:
    value, base_w = points.implemented("OutWRte"), points.value("WChaMax")
    charge = points.implemented("InWRte")
    if value is None or charge is None or not base_w:
        return
    way = ControlMap(
        value,
        (base_w / 100, base_w / 100),
        is_percent=True,
        mirrored=True,
        timer=points.implemented("InOutWRte_RvrtTms"),
        setup=points.settings(InOutWRte_WinTms=0, ChaGriSet=1),
        enable=points.switch("StorCtl_Mod", enabled=3),  # both the charge and discharge limit
        release=(fixed(value, 100), fixed(charge, 100)),
        acts_on="battery",
    )
    yield "p_set", way


def _shared_704(points: _Points, prefix: str, **revert_to: float) -> dict[str, object]:
    """When the timer fires, the control is to switch off; failing that, to ask for nothing."""
    return {
        "timer": points.implemented(f"{prefix}RvrtTms"),
        "setup": points.settings(**revert_to, **{f"{prefix}EnaRvrt": 0}),
        "enable": points.switch(f"{prefix}Ena"),
    }


def _power_704(points: _Points, ratings: Ratings) -> _Found:
    shared = _shared_704(points, "WMaxLimPct", WMaxLimPctRvrt=100)
    yield "p_limit", _way(points.implemented("WMaxLimPct"), "p_max_w", ratings, **shared)
    modes: tuple[tuple[int, str, PercentBase | None], ...]
    modes = ((1, "WSet", None), (0, "WSetPct", "p_max_w"))
    for mode, name, base in modes:
        shared = _shared_704(points, "WSet", **{f"{name}Rvrt": 0})
        shared["mode"] = points.setting("WSetMod", mode)
        yield "p_set", _way(points.implemented(name), base, ratings, **shared)


def _reactive_704(points: _Points, ratings: Ratings) -> _Found:
    bases: dict[int, PercentBase | None] = {4: None, 1: "q_max_var", 0: "p_max_w", 3: "rating_va"}
    # No point says which percentage modes exist, but the one that is selected surely does.
    selected = points.value("VarSetMod")
    for mode in sorted(bases, key=lambda mode: (mode != 4, mode != selected)):
        name = "VarSetPct" if bases[mode] else "VarSet"
        shared = _shared_704(points, "VarSet", **{f"{name}Rvrt": 0})
        shared["mode"] = points.setting("VarSetMod", mode)
        yield "q", _way(points.implemented(name), bases[mode], ratings, **shared)
