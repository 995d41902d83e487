"""The SunSpec points through which a client limits the fleet's P and asks for Q."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from math import ceil

from controller.coordinator.totals import Totals
from protocols.modbus.serving.image import RegisterImage
from protocols.modbus.sunspec.layout import Model
from protocols.mqtt.heartbeat import Limit
from protocols.mqtt.limits import Quantity

_PERCENT_EXPONENT = -2


@dataclass(frozen=True)
class Points:
    """One control in one model."""

    model: int
    quantity: Quantity
    enable: str
    timer: str
    # For each value of `mode`: the point that holds the request, and the rating that it is a
    # percentage of. A control without a mode has the one key 0.
    values: Mapping[int, tuple[str, str]]
    mode: str | None = None
    accepted: Mapping[str, int] = field(default_factory=dict)  # writable, but without an effect

    @property
    def can_revert(self) -> bool:
        """To a value of its own, in place of being switched off."""
        return self.model == 704


CONTROLS = (
    Points(
        123,
        "generation_w",
        "WMaxLim_Ena",
        "WMaxLimPct_RvrtTms",
        {0: ("WMaxLimPct", "share")},
        accepted={"WMaxLimPct_WinTms": 0, "WMaxLimPct_RmpTms": 0},
    ),
    Points(704, "generation_w", "WMaxLimPctEna", "WMaxLimPctRvrtTms", {0: ("WMaxLimPct", "share")}),
    Points(
        123,
        "fleet_q_var",
        "VArPct_Ena",
        "VArPct_RvrtTms",
        {2: ("VArMaxPct", "q_max"), 1: ("VArWMaxPct", "p_max_w")},
        "VArPct_Mod",
        {"VArPct_WinTms": 0, "VArPct_RmpTms": 0},
    ),
    Points(
        704,
        "fleet_q_var",
        "VarSetEna",
        "VarSetRvrtTms",
        {
            4: ("VarSet", "var"),
            0: ("VarSetPct", "p_max_w"),
            1: ("VarSetPct", "q_max"),
            3: ("VarSetPct", "rating_va"),
        },
        "VarSetMod",
        {"VarSetPri": 0},
    ),
)


class Control:
    """Reads a request from its points, and shows one in them."""

    def __init__(self, points: Points, model: Model, image: RegisterImage) -> None:
        self.quantity = points.quantity
        self.can_revert = points.can_revert
        self._points, self._image = points, image
        first: dict[str, float] = {points.enable: 0, points.timer: 0, **points.accepted}
        if points.mode:
            first[points.mode] = next(iter(points.values))
        for suffix in self._suffixes():
            first[points.enable + suffix] = 0
            first |= {
                name + suffix: 100 * (base == "share") for name, base in points.values.values()
            }
        self._registers = {name: found for name in first if (found := model.register(name))}
        for name, register in self._registers.items():
            if register.scale_factor_at is not None:
                exponent = _PERCENT_EXPONENT if "Pct" in name else 0
                image.tables["holding"][register.scale_factor_at] = exponent & 0xFFFF
            image.allow_writes(register, first[name])
        self._countdown = model.register(points.timer.replace("Tms", "Rem"))  # not in model 123

    @property
    def countdown_span(self) -> range:
        return self._countdown.span if self._countdown else range(0)

    def is_touched_by(self, addresses: Container[int]) -> bool:
        return any(
            address in addresses
            for name, register in self._registers.items()
            if name not in self._points.accepted
            for address in register.span
        )

    def is_valid(self) -> bool:
        """Whether its points hold something that can be followed."""
        points = self._points
        values = {name: self._image.get(register) for name, register in self._registers.items()}
        switches = [values[points.enable + suffix] for suffix in self._suffixes()]
        percents = [
            abs(value or 0) for name, value in values.items() if name.endswith(("Pct", "PctRvrt"))
        ]
        is_mode_known = self._mode() in points.values or not any(switches)
        is_whole = all(
            value is not None for name, value in values.items() if name not in points.accepted
        )
        return is_whole and set(switches) <= {0, 1} and max(percents) <= 100 and is_mode_known

    @property
    def timer_s(self) -> float | None:
        return self._get(self._points.timer) or None

    def request(self, fleet: Totals, suffix: str = "") -> float | None:
        """A share of the rated P, or var. With the suffix `Rvrt`, what holds after the timer."""
        if not self._get(self._points.enable + suffix):
            return None
        name, base = self._points.values[self._mode()]
        value = self._get(name + suffix)
        return value * _unit(base, value, fleet)

    def show(self, limit: Limit | None, fleet: Totals) -> None:
        """What a client has prepared while the control is off stays as it is."""
        points, value = self._points, limit.value if limit else None
        self._put(points.enable, value is not None)
        if self._countdown:
            self._image.put(self._countdown, ceil(limit.left_s or 0) if limit else 0)
        if limit is None or value is None:
            return
        if points.mode and self._mode() not in points.values:
            self._put(points.mode, next(iter(points.values)))
        name, base = points.values[self._mode()]
        self._put(name, value / (_unit(base, value, fleet) or 1.0))
        self._put(points.timer, limit.hold_s or 0)
        if self.can_revert and limit.then is not None:
            self._put(points.enable + "Rvrt", 1)
            self._put(name + "Rvrt", limit.then / (_unit(base, limit.then, fleet) or 1.0))

    def _suffixes(self) -> tuple[str, ...]:
        return ("", "Rvrt") if self.can_revert else ("",)

    def _mode(self) -> int:
        return int(self._get(self._points.mode)) if self._points.mode else 0

    def _get(self, name: str) -> float:
        return self._image.get(self._registers[name]) or 0.0

    def _put(self, name: str, value: float) -> None:
        self._image.put(self._registers[name], value)


def _unit(base: str, value: float, fleet: Totals) -> float:
    """What 1 in the point stands for."""
    q_max_var = fleet.q_absorb_max_var if value < 0 else fleet.q_inject_max_var
    percent_of = {
        "share": 1.0,
        "q_max": q_max_var,
        "p_max_w": fleet.p_max_w,
        "rating_va": fleet.rating_va,
    }
    return 1.0 if base == "var" else percent_of[base] / 100
