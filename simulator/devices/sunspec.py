"""Lay out the SunSpec chain of a simulated device."""

import math
from typing import Literal

from msgspec.structs import replace

from protocols.device import Control, DeviceInfo
from protocols.modbus.maps import ROOT_3
from protocols.modbus.profile import Profile, SunSpecVariant
from protocols.modbus.serving.chain import lay_chain, put_identity, put_points
from protocols.modbus.sunspec import meaning
from protocols.modbus.sunspec.controls import control_ways
from protocols.modbus.sunspec.layout import (
    BASES,
    COMMON,
    Model,
)
from simulator.devices.bank import Bank
from simulator.devices.faults import Faults

Family = Literal["1xx", "7xx"]

_PERCENT_EXPONENT = -2
# For each model and control: the points that it implements, with their first values.
_CONTROL_POINTS: dict[tuple[int, Control], dict[str, float]] = {
    (123, "p_limit"): {"WMaxLimPct": 100, "WMaxLimPct_RvrtTms": 0, "WMaxLim_Ena": 0}
    | {"WMaxLimPct_WinTms": 0, "WMaxLimPct_RmpTms": 0},
    (123, "q"): {"VArWMaxPct": 0, "VArMaxPct": 0, "VArPct_RvrtTms": 0, "VArPct_Mod": 0}
    | {"VArPct_Ena": 0, "VArPct_WinTms": 0, "VArPct_RmpTms": 0},
    (124, "p_set"): {"OutWRte": 100, "InWRte": 100, "InOutWRte_RvrtTms": 0, "StorCtl_Mod": 0}
    | {"InOutWRte_WinTms": 0, "InOutWRte_RmpTms": 0, "ChaGriSet": 1},
    (704, "p_limit"): {"WMaxLimPct": 100, "WMaxLimPctRvrt": 100, "WMaxLimPctEna": 0}
    | {"WMaxLimPctEnaRvrt": 0, "WMaxLimPctRvrtTms": 0},
    (704, "p_set"): {"WSet": 0, "WSetRvrt": 0, "WSetPct": 0, "WSetPctRvrt": 0, "WSetMod": 1}
    | {"WSetEna": 0, "WSetEnaRvrt": 0, "WSetRvrtTms": 0},
    (704, "q"): {"VarSet": 0, "VarSetRvrt": 0, "VarSetPct": 0, "VarSetPctRvrt": 0, "VarSetMod": 4}
    | {"VarSetEna": 0, "VarSetEnaRvrt": 0, "VarSetRvrtTms": 0, "VarSetPri": 1},
}
_POWER_FACTOR_POINTS: dict[tuple[int, Control], dict[str, float]] = {
    (123, "q"): {"OutPFSet": 1, "OutPFSet_RvrtTms": 0, "OutPFSet_Ena": 0, "OutPFSet_WinTms": 0},
    (704, "q"): {"PFWInj.PF": 1, "PFWInj.Ext": 0, "PFWInjRvrt.PF": 1, "PFWInjEna": 0}
    | {"PFWInjEnaRvrt": 0, "PFWInjRvrtTms": 0},
}
_POWER_FACTOR_EXPONENT = -3
_COUNTDOWNS: dict[Control, str] = {
    "p_limit": "WMaxLimPctRvrtRem",
    "p_set": "WSetRvrtRem",
    "q": "VarSetRvrtRem",
}


def _model_ids(
    info: DeviceInfo, profile: Profile, family: Family, faults: Faults, phases: int
) -> list[int]:
    measuring = (10 if faults.float_models else 0) + phases
    if faults.only_line_voltage:
        measuring += 2 - phases
    if info.kind == "meter":
        return [COMMON, 200 + measuring]
    if profile.controls:  # the maker has a control block in place of the standard's
        return [COMMON, 100 + measuring]
    ids = [COMMON, 701, 702] if family == "7xx" else [COMMON, 100 + measuring, 120, 121]
    control_model = faults.control_model or ("704" if family == "7xx" else "123")
    if control_model != "none":
        ids.append(int(control_model))
    if "p_set" in info.controls and control_model == "123":
        ids.append(124)
    if info.ratings.capacity_wh and (family == "7xx" or 124 not in ids):
        ids.append(713)
    if faults.swapped_floats:
        ids.append(110 + phases)
    return ids


def _put_ratings(bank: Bank, models: dict[int, Model], info: DeviceInfo, volts: float) -> None:
    ratings = info.ratings
    values: dict[tuple[int, str], float | None] = {}
    for rating, points in meaning.RATING_POINTS.items():
        value = getattr(ratings, rating)
        if value is None and rating not in ("charge_max_w", "capacity_wh"):
            value = ratings.rating_va
        for point in points:
            values[point] = -value if value and point[1].endswith("Q4") else value
    # The base of both rates, so it has to reach the larger.
    values[124, "WChaMax"] = max(ratings.charge_max_w or 0, values[121, "WMax"] or 0)
    values |= {(121, "VRef"): volts, (702, "VNomRtg"): volts}
    values[120, "DERTyp"] = 82 if ratings.capacity_wh else 4
    if info.q_per_w is not None:
        lowest = math.cos(math.atan(info.q_per_w))
        values |= {(120, "PFRtgQ1"): -lowest, (120, "PFRtgQ4"): lowest}
        values |= {(702, "PFOvrExtRtg"): lowest, (702, "PFUndExtRtg"): lowest}
    put_points(bank, models, {point: value for point, value in values.items() if value is not None})


def _put_controls(bank: Bank, models: dict[int, Model], info: DeviceInfo, faults: Faults) -> None:
    percent = faults.control_scale_factor
    all_points = _CONTROL_POINTS | (_POWER_FACTOR_POINTS if info.q_per_w else {})
    for (model_id, control), points in all_points.items():
        if model_id not in models or control not in info.controls:
            continue
        for name, value in points.items():
            register = models[model_id].register(name)
            if register is None or (faults.no_revert_timers and name.endswith("RvrtTms")):
                continue
            if register.type == "i32":
                bank.put_scaled([(register, value)], least=2 * (info.ratings.rating_va or 1e7))
            elif register.scale_factor_at is not None:
                exponent = _PERCENT_EXPONENT if percent is None else percent
                exponent = _POWER_FACTOR_EXPONENT if "PF" in name else exponent
                bank.tables["holding"][register.scale_factor_at] = exponent & 0xFFFF
            bank.allow_writes(register, value)
        countdown = models[model_id].register(_COUNTDOWNS[control])
        if countdown and not faults.no_revert_timers:
            bank.countdowns[control] = countdown


def add_chain(
    bank: Bank,
    info: DeviceInfo,
    nominal_voltage_v: float,
    profile: Profile,
    family: Family,
    faults: Faults,
    unit: int,
    phases: int,
) -> None:
    variant = profile.sunspec or SunSpecVariant()
    words = bank.tables["holding"]
    address = next(b for b in (faults.sunspec_base, variant.base, BASES[0]) if b is not None)
    model_ids = _model_ids(info, profile, family, faults, phases)
    models = lay_chain(bank, address, model_ids, end_marker=not faults.no_end_marker)

    common, measuring = list(models.values())[:2]
    maker = profile.manufacturer or info.manufacturer
    texts = {"Mn": maker, "Md": info.model, "SN": info.serial, "Vr": info.version}
    put_identity(bank, common, texts, unit)
    if measuring.id == 701:
        words[measuring.span("ACType").start] = phases - 1
        words[measuring.span("St").start] = 1
    _put_ratings(
        bank, models, info, nominal_voltage_v * (ROOT_3 if faults.only_line_voltage else 1)
    )
    _put_controls(bank, models, info, faults)

    bank.sensors = meaning.sensors(measuring, models, words, variant.meter_counts_export)
    if measuring.id == 701 and phases == 1:
        bank.sensors = replace(bank.sensors, line_voltages_v=())
    if faults.only_line_voltage:
        lines = bank.sensors.line_voltages_v[:1]
        bank.sensors = replace(
            bank.sensors, phase_voltages_v=(), line_voltages_v=lines, line_ratio=ROOT_3
        )
    if not info.reads_q:
        bank.sensors = replace(bank.sensors, q_var=None)
    if floats := faults.swapped_floats and models.get(110 + phases):
        bank.swapped = meaning.sensors(floats, {}, words, variant.meter_counts_export)
    bank.apparent_power, bank.current = measuring.register("VA"), measuring.register("A")
    bank.ways = control_ways(models, words, meaning.ratings(models, words), variant)
