"""The words of one simulated device, and what they mean."""

from protocols.device import Control, Ratings
from protocols.modbus import maps
from protocols.modbus.codec import Register, encode_text
from protocols.modbus.maps import ControlMap, Sensors
from protocols.modbus.profile import Profile
from protocols.modbus.reading import plan_reads
from protocols.modbus.serving.image import RegisterImage


class Bank(RegisterImage):
    def __init__(self) -> None:
        super().__init__()
        self.sensors = Sensors()
        self.ways: dict[Control, list[ControlMap]] = {}
        self.countdowns: dict[Control, Register] = {}
        self.apparent_power: Register | None = None
        self.current: Register | None = None
        self.swapped: Sensors | None = None  # the same readings, with their words swapped

    def put_sum(self, registers: tuple[Register, ...], total: float | None, parts: int = 3) -> None:
        """Share `total` among the first `parts` registers that can hold its sign."""
        able = [each for each in registers if each.type[0] != "u" or (total or 0) * each.scale >= 0]
        able = able[:parts]
        for register in registers:
            self.put(register, total and (total / len(able) if register in able else 0.0))


def add_measurements(bank: Bank, profile: Profile, texts: dict[str, str | None]) -> None:
    """A vendor map's readings, and the unused words that its reads cross."""
    if profile.measurements is None:
        return
    bank.sensors = maps.profile_sensors(profile, profile.measurements)
    pacing = profile.pacing
    for table, address, size in plan_reads(
        bank.sensors.registers(), pacing.max_read, pacing.max_skip
    ):
        bank.tables[table].update(dict.fromkeys(range(address, address + size), 0))
    if (wiring := bank.sensors.line_to_line_when) is not None:
        bank.put(wiring, wiring.value)
    for name, text in profile.identity.items():
        words = encode_text(texts[name], text.size)
        bank.tables[profile.table].update(enumerate(words, text.address))


def add_controls(
    bank: Bank, profile: Profile, ratings: Ratings, offered: tuple[Control, ...]
) -> None:
    """A vendor's ratings and control block. Percentages refer to the ratings as served."""
    served: dict[str, float | None] = {}
    for name, source in profile.ratings.items():
        if isinstance(source, Register):
            register = profile.for_reading(source)
            value = getattr(ratings, name)
            if value is None and name not in ("charge_max_w", "capacity_wh"):
                value = ratings.rating_va
            bank.put_scaled([(register, value)], least=1)
        else:
            served[name] = source
    for name, source in profile.ratings.items():  # apart, as two ratings may share a register
        if isinstance(source, Register):
            served[name] = bank.get(profile.for_reading(source))
    bases = maps.fill_ratings(Ratings(**served), ratings)
    for control, spec in profile.controls.items():
        way = maps.profile_control(profile, control, spec, bases)
        if way is None or control not in offered:
            continue
        for part, each in maps.with_q_part({control: way}).items():
            bank.ways.setdefault(part, []).append(each)
        for write in way.release:
            bank.allow_writes(write, write.value)
        idle = maps.unity(way.value) if way.q_per_w else maps.neutral(control) * way.is_percent
        bank.allow_writes(way.value, idle)
        if way.enable is not None:
            bank.allow_writes(way.enable, way.enable.disabled)
        for register in way.registers():
            bank.allow_writes(register, 0)
