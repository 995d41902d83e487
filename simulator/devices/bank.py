"""The words of one simulated device, and what they mean."""

from collections.abc import Iterable

from protocols.device import Control, Ratings
from protocols.modbus import maps
from protocols.modbus.codec import Register, encode_text
from protocols.modbus.maps import ControlMap, Sensors
from protocols.modbus.profile import Profile
from protocols.modbus.reading import Tables, plan_reads, value_of


class Bank:
    def __init__(self) -> None:
        self.tables: Tables = {"holding": {}, "input": {}}
        self.sensors = Sensors()
        self.ways: dict[Control, list[ControlMap]] = {}
        self.writable: dict[int, range] = {}  # for each word, all the words of its value
        self.countdowns: dict[Control, Register] = {}
        self.apparent_power: Register | None = None
        self.current: Register | None = None
        self.swapped: Sensors | None = None  # the same readings, with their words swapped

    def get(self, register: Register | None) -> float | None:
        return value_of(register, self.tables)

    def put(self, register: Register, value: float | None) -> None:
        words = self.tables[register.table or "holding"]
        encoded = register.encode(value, register.exponent(words) or 0)
        words.update(enumerate(encoded, register.address))

    def put_scaled(
        self, values: Iterable[tuple[Register, float | None]], least: float, coarser: int = 0
    ) -> None:
        """Store values that share a scale factor: the finest that holds them and `least`."""
        values = list(values)
        if values and (register := values[0][0]).scale_factor_at is not None:
            most = max(least, *(abs(value or 0) for _, value in values))
            exponent = -3
            while exponent < 10 and not register.holds(most / 10.0**exponent * _sign(register)):
                exponent += 1
            words = self.tables[register.table or "holding"]
            words[register.scale_factor_at] = min(exponent + coarser, 10) & 0xFFFF
        for register, value in values:
            self.put(register, value)

    def put_sum(self, registers: tuple[Register, ...], total: float | None, parts: int = 3) -> None:
        """Share `total` among the first `parts` registers that can hold its sign."""
        able = [each for each in registers if each.type[0] != "u" or (total or 0) * each.scale >= 0]
        able = able[:parts]
        for register in registers:
            self.put(register, total and (total / len(able) if register in able else 0.0))

    def allow_writes(self, register: Register, value: float) -> None:
        if register.scale_factor_at is not None:
            self.tables["holding"].setdefault(register.scale_factor_at, -2 & 0xFFFF)
        if register.address not in self.writable:
            self.put(register, value)
        self.writable.update(dict.fromkeys(register.span, register.span))


def _sign(register: Register) -> int:
    return 1 if register.scale > 0 else -1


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
