"""What a simulated inverter can do behind its register map, so that the bench agrees with it."""

from msgspec import Struct
from msgspec.structs import replace

from protocols.device import Control, DeviceInfo
from protocols.hybrid import ActsOn
from protocols.modbus.maps import q_per_w
from protocols.modbus.profile import DEFAULT_PROFILE, ControlSpec, load_profile


class Abilities(Struct, frozen=True):
    """None for a P control means that the device does not have it."""

    limit_acts_on: ActsOn | None = "terminal"
    target_acts_on: ActsOn | None = "terminal"
    takes_q: bool = True
    lowest_power_factor: float | None = None  # set if it takes Q only as a power factor
    q_needs_target: bool = False
    reads_q: bool = True
    reads_battery: bool = False
    untimed: tuple[Control, ...] = ()

    @property
    def is_hybrid(self) -> bool:
        is_indirect = {self.limit_acts_on, self.target_acts_on} & {"battery", "grid"}
        return bool(is_indirect or (self.target_acts_on and self.reads_battery))

    def only(self, controls: tuple[Control, ...]) -> "Abilities":
        has_target = "p_set" in controls
        return replace(
            self,
            limit_acts_on=self.limit_acts_on if "p_limit" in controls else None,
            target_acts_on=self.target_acts_on if has_target else None,
            takes_q=self.takes_q and "q" in controls and (has_target or not self.q_needs_target),
        )

    def narrow(self, info: DeviceInfo) -> DeviceInfo:
        """`info` as a node would discover it. A hybrid's target can stand in for a limit."""
        has_limit = self.limit_acts_on or (self.is_hybrid and self.target_acts_on)
        offered = {"p_limit": has_limit, "p_set": self.target_acts_on, "q": self.takes_q}
        controls = tuple(control for control in info.controls if offered[control])
        ratings, lowest = info.ratings, self.lowest_power_factor
        if not self.takes_q:
            ratings = replace(ratings, q_inject_max_var=0.0, q_absorb_max_var=0.0)
        return replace(
            info,
            ratings=ratings,
            controls=controls,
            timed_controls=tuple(control for control in controls if control not in self.untimed),
            q_per_w=q_per_w(lowest) if lowest and self.takes_q else None,
            reads_q=self.reads_q,
        )


def abilities_of(profile_name: str | None, uses_model_124: bool) -> Abilities:
    profile = load_profile(profile_name or DEFAULT_PROFILE)
    if profile.sunspec is not None and not profile.controls:
        return Abilities(target_acts_on="battery" if uses_model_124 else "terminal")
    given = profile.controls
    limit, target, q = given.get("p_limit"), given.get("p_set"), given.get("q")
    carries_q = bool(target and target.q_value)
    readings = profile.measurements
    ways: dict[Control, ControlSpec | None] = {
        "p_limit": limit or target,
        "p_set": target,
        "q": q or target,
    }
    untimed = [name for name, way in ways.items() if way and not (way.timer or way.lapses_after_s)]
    return Abilities(
        limit.acts_on if limit else None,
        target.acts_on if target else None,
        bool(q or carries_q),
        q.lowest_power_factor if q else None,
        carries_q,
        readings is None or readings.q_var is not None,
        bool(readings and readings.battery_w),
        tuple(untimed),
    )
