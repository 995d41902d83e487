"""power-grid-model's transformers, with their tap changers, as the model's pi sections."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from msgspec import structs

from protocols.errors import FieldError
from simulator.grid.importers.pandapower_tables import Element
from simulator.grid.inline_entries import split_vector_group
from simulator.grid.model import Bus, Transformer, rated_current_a
from simulator.grid.regulators import DEFAULT_DELAY_S, tap_changer

_WINDINGS = {0: "y", 1: "yn", 2: "d", 3: "z", 4: "zn"}
_EARTHED_STAR = 1


def switching(item: Element, one: Bus, other: Bus) -> dict[str, Any]:
    """A branch's `in_service` and `live_end`."""
    ends = {"from_status": one, "to_status": other}
    live = [bus.name for key, bus in ends.items() if item.flag(key, default=True)]
    return {"in_service": len(live) == 2, "live_end": live[0] if len(live) == 1 else None}


def arms(
    item: Element,
    ends: tuple[Bus, ...],
    star: Bus | None,
    control: Element | None,
    remarks: defaultdict[str, list[str]],
) -> list[Transformer]:
    """One pi section; or three that meet at `star`, for three windings."""
    side = round(item.number("tap_side", 0))
    if side not in range(len(ends)):
        raise item.error(f"tap_side must be from 0 to {len(ends) - 1}")
    place = side if star else 0

    def at(position: float) -> list[Transformer]:
        tapped = _tapped(item, position, side)
        if star is None:
            return [_pi_section(tapped, ends[0], ends[1], remarks)]
        sections = (
            _pi_section(_arm(tapped, n, star), ends[n - 1], star, remarks) for n in (1, 2, 3)
        )
        return [structs.replace(section, max_current_a=None) for section in sections]

    start = item.number("tap_pos", item.number("tap_nom", 0))
    found = at(start)
    low, high = sorted(round(item.number(key, 0)) for key in ("tap_min", "tap_max"))
    watched = round(control.number("control_side")) if control else 1
    if watched not in range(len(ends)):
        raise (control or item).error(f"control_side must be from 0 to {len(ends) - 1}")
    bus = ends[watched]
    try:
        changer = tap_changer(at, range(low, high + 1), round(start), bus.name, place)
    except FieldError as error:
        if control is not None:
            remarks[f"it is ignored: {error}"].append(control.label)
        return found
    if changer.step_pu:
        found[place] = structs.replace(found[place], idle_regulator=changer)
    if changer.step_pu and control is not None:
        setpoint_pu = control.positive("u_set") / bus.nominal_voltage_v
        deadband_pu = control.positive("u_band") / bus.nominal_voltage_v
        changer = structs.replace(changer, setpoint_pu=setpoint_pu, deadband_pu=deadband_pu)
        found[place] = found[place].regulated_by(changer)
        remark = f"a delay of {DEFAULT_DELAY_S:g} s is assumed; tap_changers sets another"
        remarks[remark].append(control.label)
        if any(control.number(f"line_drop_compensation_{part}", 0) for part in "rx"):
            remarks["line drop compensation is ignored"].append(control.label)
    return found


def _tapped(item: Element, position: float, side: int) -> Element:
    """With the voltage of the tapped winding, and uk and pk, as they are at that position."""
    first, nominal, last = (item.number(f"tap_{key}", 0) for key in ("min", "nom", "max"))
    steps = (position - nominal) * (1 if last > first else -1)
    winding = f"u{side + 1}"
    cells = {winding: item.positive(winding) + steps * item.number("tap_size", 0)}
    limit, end = ("max", last) if steps > 0 else ("min", first)
    for key in ("uk", "pk", "uk_12", "uk_13", "uk_23", "pk_12", "pk_13", "pk_23"):
        if item.has(f"{key}_{limit}") and end != nominal:
            rise = item.number(f"{key}_{limit}") - item.number(key)
            cells[key] = item.number(key) + rise * (position - nominal) / (end - nominal)
    return replace(item, cells=item.cells | cells | {f"rated_{winding}": item.cells[winding]})


def _arm(item: Element, side: int, star: Bus) -> Element:
    """One of three windings, as a transformer from its node to the star point."""
    rating_va = item.positive(f"sn_{side}")
    uk = pk = 0.0
    for pair in ("12", "13", "23"):
        share = rating_va / min(item.positive(f"sn_{each}") for each in pair)
        half = 0.5 if str(side) in pair else -0.5
        uk += half * item.number(f"uk_{pair}") * share
        pk += half * item.number(f"pk_{pair}") * share**2
    cells = {
        "u1": item.positive(f"u{side}"),
        "rated_u1": item.cells.get(f"rated_u{side}"),
        "u2": star.nominal_voltage_v,
        "sn": rating_va,
        "uk": uk,
        "pk": pk,
        "i0": item.number("i0", 0) * (side == 1),
        "p0": item.number("p0", 0) * (side == 1),
        "clock": 0 if side == 1 else -item.number(f"clock_1{side}"),
        "winding_from": _EARTHED_STAR if side == 1 else item.number(f"winding_{side}"),
        "winding_to": _EARTHED_STAR if side == 1 else item.number("winding_1"),
        "from_status": item.cells.get(f"status_{side}"),
    }
    return replace(item, cells=cells, own_name=f"{item.key}.{side}")


def _pi_section(
    item: Element, one: Bus, other: Bus, remarks: defaultdict[str, list[str]]
) -> Transformer:
    rating_va, from_v, to_v = (item.positive(key) for key in ("sn", "u1", "u2"))
    base_ohm = to_v**2 / rating_va
    uk, r_pu = item.number("uk"), item.number("pk", 0) / rating_va
    i0, g_pu = item.number("i0", 0), item.number("p0", 0) / rating_va
    z = complex(r_pu, math.copysign(math.sqrt(max(uk**2 - r_pu**2, 0)), uk)) * base_ohm
    y = complex(g_pu, -math.sqrt(max(i0**2 - g_pu**2, 0))) / base_ohm
    letters = [_WINDINGS.get(round(item.number(f"winding_{end}")), "?") for end in ("from", "to")]
    if (group := split_vector_group("".join(letters))) is None:
        labels = remarks["its windings are taken as Yy, which only a single-phase power notices"]
        labels += [] if item.label in labels else [item.label]
    windings = group[0] if group else "Yy"
    earthing = [
        complex(item.number(f"r_grounding_{end}", 0), item.number(f"x_grounding_{end}", 0))
        for end in ("from", "to")
    ]
    z0 = z * (0.1 if windings == "Yzn" else 1.0) + 3 * (letters[1][-1] == "n") * earthing[1]
    z0 += 3 * (letters[0][-1] == "n") * earthing[0] * (to_v / from_v) ** 2
    return Transformer(
        *(item.key, one.name, other.name, z.real, z.imag),
        g_siemens=y.real,
        b_siemens=y.imag,
        ratio=from_v / to_v * other.nominal_voltage_v / one.nominal_voltage_v,
        shift_deg=30 * item.number("clock", 0),
        windings=windings,
        r0_ohm=z0.real,
        x0_ohm=z0.imag,
        max_current_a=rated_current_a(rating_va, item.positive("rated_u2", to_v)),
        max_from_current_a=rated_current_a(rating_va, item.positive("rated_u1", from_v)),
        **switching(item, one, other),
    )
