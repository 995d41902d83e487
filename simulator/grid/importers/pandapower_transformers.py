"""pandapower's transformers, which are T sections with tap changers, as the model's pi sections."""

import cmath
import math
from dataclasses import dataclass, replace

from simulator.grid.importers.pandapower_tables import Element
from simulator.grid.inline_entries import split_vector_group
from simulator.grid.model import Bus, Transformer, Windings, rated_current_a

SIDES = ("hv", "mv", "lv")


@dataclass(frozen=True)
class _Nameplate:
    rating_va: float
    hv_v: complex  # a tap changer moves the size and the angle of a winding's voltage
    lv_v: complex
    z_pu: complex
    y_pu: complex  # magnetising
    shift_deg: float
    z0_pu: complex | None = None
    windings: Windings = "Dyn"
    max_currents_a: tuple[float | None, float | None] = (None, None)  # hv and lv


def two_winding(item: Element, name: str, hv: Bus, lv: Bus) -> Transformer:
    rating_va = item.positive("sn_mva") * 1e6
    taps = {"hv": 1 + 0j, "lv": 1 + 0j}
    for changer in ("tap", "tap2"):
        if (side := item.text(f"{changer}_side")) in taps:
            taps[side] *= _tap(item, changer)
    windings, _ = split_vector_group(item.text("vector_group")) or ("Dyn", 0)
    z_pu = _impedance_pu(item, "vk_percent", "vkr_percent")
    plate = _Nameplate(
        rating_va * item.positive("parallel", 1),
        item.positive("vn_hv_kv") * 1e3 * taps["hv"],
        item.positive("vn_lv_kv") * 1e3 * taps["lv"],
        z_pu,
        _magnetising_pu(item, rating_va),
        item.number("shift_degree", 0),
        _zero_sequence_pu(item, windings, z_pu),
        windings,
        (_max_current_a(item, "sn_mva", "hv"), _max_current_a(item, "sn_mva", "lv")),
    )
    return _pi_section(name, hv, lv, plate)


def three_winding(item: Element, name: str, star: Bus, ends: dict[str, Bus]) -> list[Transformer]:
    """One arm for each of `SIDES`, meeting at `star`, which has the voltage of the hv bus."""
    rating_va = {side: item.positive(f"sn_{side}_mva") * 1e6 for side in SIDES}
    # Each short-circuit voltage is between a side and the next, on the smaller of their ratings.
    between = {
        side: _impedance_pu(item, f"vk_{side}_percent", f"vkr_{side}_percent")
        / min(rating_va[side], rating_va[following])
        for side, following in zip(SIDES, ("mv", "lv", "hv"), strict=True)
    }
    arms = []
    for side, opposite in zip(SIDES, ("mv", "lv", "hv"), strict=True):
        has_losses = item.text("loss_side", "hv") == side
        max_current_a = _max_current_a(item, f"sn_{side}_mva", side)
        plate = _Nameplate(
            rating_va[side],
            item.positive("vn_hv_kv") * 1e3,
            item.positive(f"vn_{side}_kv") * 1e3,
            (sum(between.values()) / 2 - between[opposite]) * rating_va[side],
            _magnetising_pu(item, rating_va[side]) if has_losses else 0,
            item.number(f"shift_{side}_degree", 0),
            windings="YNyn" if side == "hv" else "Dyn",
            max_currents_a=(max_current_a, None) if side == "hv" else (None, max_current_a),
        )
        if item.text("tap_side") == side:
            at_star = item.flag("tap_at_star_point")
            tap = 1 / _tap(item, "tap") if at_star else _tap(item, "tap")
            if (side == "hv") != at_star:
                plate = replace(plate, hv_v=plate.hv_v * tap)
            else:
                plate = replace(plate, lv_v=plate.lv_v * tap)
        hv, lv = (ends[side], star) if side == "hv" else (star, ends[side])
        arms.append(_pi_section(f"{name}.{side}", hv, lv, plate))
    return arms


def assumptions(item: Element) -> list[str]:
    """Where the file's figures are not what the power flow uses."""
    found = []
    if not (changer_type(item, "tap") or item.flag("tap_dependency_table")) and _steps(item, "tap"):
        found.append(
            "tap_pos has no effect without a tap_changer_type, as in pandapower; "
            "tap_changers can set a position"
        )
    shares = (item.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    if any(share != 0.5 for share in shares):
        found.append("the leakage impedance is split equally between the windings")
    return found


def _max_current_a(item: Element, rating: str, side: str) -> float:
    rating_va = item.positive(rating) * 1e6 * item.positive("parallel", 1)
    rating_va *= item.number("df", 1) or 1
    return rated_current_a(rating_va, item.positive(f"vn_{side}_kv") * 1e3)


def changer_type(item: Element, changer: str) -> str:
    if f"{changer}_changer_type" in item.cells:
        return item.text(f"{changer}_changer_type")
    return "Ideal" if item.flag(f"{changer}_phase_shifter") else "Ratio"  # pandapower 2


def _steps(item: Element, changer: str) -> float:
    if not (item.has(f"{changer}_pos") and item.has(f"{changer}_neutral")):
        return 0.0
    return item.number(f"{changer}_pos") - item.number(f"{changer}_neutral")


def _tap(item: Element, changer: str) -> complex:
    """The factor on the voltage of the tapped winding."""
    kind, steps = changer_type(item, changer), _steps(item, changer)
    if changer == "tap" and item.flag("tap_dependency_table") and item.in_service:
        return cmath.rect(item.positive("voltage_ratio"), math.radians(item.number("angle_deg", 0)))
    if item.in_service and item.flag("tap_dependent_impedance"):
        cure = "use pandapower 3's trafo_characteristic_table"
        raise item.unsupported("tap_dependent_impedance", cure)
    if item.in_service and kind not in ("", "Ratio", "Symmetrical", "Ideal"):
        cure = "set tap_dependency_table, or use Ratio, Symmetrical or Ideal"
        raise item.unsupported(f"{changer}_changer_type {kind!r:.20}", cure)
    size = steps * item.number(f"{changer}_step_percent", 0) / 100
    angle = math.radians(item.number(f"{changer}_step_degree", 0))
    if kind and abs(size) >= 1:
        raise item.error(f"{changer}_pos changes the voltage by {size:.0%}; check it and its step")
    if kind == "Ideal":
        return cmath.rect(1, steps * angle if angle else 2 * math.asin(size / 2))
    return 1 + cmath.rect(size, angle) if kind else 1


def _impedance_pu(item: Element, whole: str, resistive: str) -> complex:
    z, r = item.number(whole) / 100, item.number(resistive) / 100
    if z == 0 or abs(r) > abs(z):
        raise item.error(f"{whole} must be above 0, and at least {resistive}")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _magnetising_pu(item: Element, rating_va: float) -> complex:
    g, y = item.number("pfe_kw", 0) * 1e3 / rating_va, item.number("i0_percent", 0) / 100
    return complex(g, -math.sqrt(max(y**2 - g**2, 0)))


def _zero_sequence_pu(item: Element, windings: Windings, z_pu: complex) -> complex | None:
    """As the low-voltage terminals see it, with the earthing impedance."""
    earthing_ohm = complex(item.number("rn_ohm", 0), item.number("xn_ohm", 0))
    if item.number("vk0_percent", 0):
        resistive = "vkr0_percent" if item.number("vkr0_percent", 0) else "vkr_percent"
        z_pu = _impedance_pu(item, "vk0_percent", resistive)
    elif not earthing_ohm:
        return None
    ratio = item.number("mag0_rx", 0)
    magnetising = abs(z_pu) * item.number("mag0_percent", 0) / 100 * complex(ratio, 1)
    magnetising /= math.hypot(ratio, 1)
    if windings == "Dyn" and magnetising:
        hv_part = z_pu * item.number("si0_hv_partial", 0.9)
        z_pu -= hv_part**2 / (hv_part + magnetising or 1)
    return z_pu + 3 * earthing_ohm * item.positive("sn_mva") / item.positive("vn_lv_kv") ** 2


def _pi_section(name: str, hv: Bus, lv: Bus, plate: _Nameplate) -> Transformer:
    base_ohm = abs(plate.lv_v) ** 2 / plate.rating_va
    star_to_delta = 1 + plate.z_pu * plate.y_pu / 4 or 1
    z, y = plate.z_pu * star_to_delta * base_ohm, plate.y_pu / star_to_delta / base_ohm
    z0 = None if plate.z0_pu is None else plate.z0_pu * base_ohm
    turns = plate.hv_v / plate.lv_v
    return Transformer(
        name,
        hv.name,
        lv.name,
        r_ohm=z.real,
        x_ohm=z.imag,
        g_siemens=y.real,
        b_siemens=y.imag,
        ratio=abs(turns) * lv.nominal_voltage_v / hv.nominal_voltage_v,
        shift_deg=plate.shift_deg + math.degrees(cmath.phase(turns)),
        windings=plate.windings,
        r0_ohm=None if z0 is None else z0.real,
        x0_ohm=None if z0 is None else z0.imag,
        max_from_current_a=plate.max_currents_a[0],
        max_current_a=plate.max_currents_a[1],
    )
