"""Which SunSpec points hold the measurements and the ratings."""

from msgspec.structs import replace

from protocols.device import Ratings
from protocols.modbus.codec import Register, Words
from protocols.modbus.maps import ROOT_3, Sensors
from protocols.modbus.profile import State
from protocols.modbus.sunspec.layout import METER_MODELS, Model

Models = dict[int, Model]

_PHASES = ("PhVphA", "PhVphB", "PhVphC")
# The integer meter models misname their line voltages PhVph...
_LINES = ("PPVphAB", "PPVphBC", "PPVphCA", "PhVphAB", "PhVphBC", "PhVphCA")
_LINE_RATIO_BY_LAST_DIGIT = {1: 1.0, 2: 2.0, 3: ROOT_3, 4: ROOT_3}

# A setting comes before the nameplate value that it replaces.
RATING_POINTS = {
    "rating_va": ((702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")),
    "p_max_w": ((702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")),
    "q_inject_max_var": (
        *((702, "VarMaxInj"), (702, "VarMaxInjRtg")),
        *((121, "VArMaxQ1"), (120, "VArRtgQ1")),
    ),
    "q_absorb_max_var": (
        *((702, "VarMaxAbs"), (702, "VarMaxAbsRtg")),
        *((121, "VArMaxQ4"), (120, "VArRtgQ4")),
    ),
    "charge_max_w": (
        *((702, "WChaRteMax"), (702, "WChaRteMaxRtg")),
        *((120, "MaxChaRte"), (124, "WChaMax"), (802, "WChaRteMax")),
    ),
    "capacity_wh": ((713, "WHRtg"), (120, "WHRtg"), (802, "WHRtg")),
}
VOLTAGE_POINTS = ((121, "VRef"), (702, "VNom"), (702, "VNomRtg"))
# Of the points that a device gives, the tightest counts.
_BATTERY_POINTS = {
    "discharge_max_w": (min, ((124, "WChaMax"), (802, "WDisChaRteMax"))),
    "soc_min_pct": (max, ((124, "MinRsvPct"), (802, "SoCMin"), (802, "SoCRsvMin"))),
    "soc_max_pct": (min, ((802, "SoCMax"), (802, "SocRsvMax"))),
}
_STORAGE_POINTS = ((713, "WHRtg", "SoC"), (802, "WHRtg", "SoC"), (124, "WChaMax", "ChaState"))


def ratings(models: Models, words: Words) -> Ratings:
    found: dict[str, float] = {}
    for rating, points in RATING_POINTS.items():
        for model_id, name in points:
            register = models[model_id].register(name) if model_id in models else None
            # A sleeping SMA puts the unsigned "not implemented" into signed points too.
            if register is None or words.get(register.address) == 0xFFFF:
                continue
            value = register.decode(words)
            if value or (value == 0 and rating.startswith("q_")):
                found[rating] = abs(value)  # makers differ on the sign of the fourth quadrant
                break
    return Ratings(**found)


def battery_limits(models: Models, words: Words) -> dict[str, float]:
    found = {}
    for limit, (tightest, points) in _BATTERY_POINTS.items():
        values = [models[id_].value(name, words) for id_, name in points if id_ in models]
        if any(values):
            found[limit] = tightest(filter(None, values))
    return found


def sensors(model: Model, models: Models, words: Words, counts_export: bool) -> Sensors:
    """`model` is the one that measures. `words` holds the device's other models."""
    if model.id in METER_MODELS:
        sign = -1 if counts_export else 1
        return replace(
            _classic(model),
            p_w=signed(model.register("W"), sign),
            q_var=signed(model.register("VAR"), sign),
        )
    found = _der(model, words) if model.id == 701 else _classic(model)
    if 802 in models and models[802].value("W", words) is not None:
        found = replace(found, battery_w=_registers(models[802], ("W",)))
    for model_id, size, soc in _STORAGE_POINTS:
        # Devices without a battery carry these models too.
        storage = models.get(model_id)
        if storage is not None and storage.value(size, words) != 0:
            known = storage.value(size, words) or storage.value(soc, words) is not None
            if known and (found.soc_pct is None or found.soc_pct.decode(words) is None):
                found = replace(found, soc_pct=storage.register(soc))
    return found if found.soc_pct else replace(found, battery_w=())


def signed(register: Register | None, sign: int) -> Register | None:
    return register and replace(register, scale=register.scale * sign)


def _registers(model: Model, names: tuple[str, ...]) -> tuple[Register, ...]:
    return tuple(filter(None, map(model.register, names)))


def _state(register: Register | None, off: int) -> State | None:
    """The states are off, sleeping, starting, running, throttled, stopping, fault and standby."""
    if register is None:
        return None
    return State(
        register.address,
        running=off + 3,
        asleep=(off + 1, off, off + 2, off + 5),
        tripped=(off + 6,),
        standby=(off + 7,),
    )


def _classic(model: Model) -> Sensors:
    return Sensors(
        phase_voltages_v=_registers(model, _PHASES),
        line_voltages_v=_registers(model, _LINES),
        line_ratio=_LINE_RATIO_BY_LAST_DIGIT[model.id % 10],
        mean_voltage_v=model.register("PhV"),
        p_w=model.register("W"),
        q_var=model.register("VAr"),
        frequency_hz=model.register("Hz"),
        state=_state(model.register("St"), off=1),
    )


def _der(model: Model, words: Words) -> Sensors:
    wiring = model.value("ACType", words)
    return Sensors(
        phase_voltages_v=_registers(model, ("VL1", "VL2", "VL3")),
        line_voltages_v=_registers(model, ("LLV",)),
        line_ratio=1.0 if wiring == 0 else 2.0 if wiring == 1 else ROOT_3,
        mean_voltage_v=model.register("LNV"),
        p_w=model.register("W"),
        q_var=model.register("Var"),
        frequency_hz=model.register("Hz"),
        state=_state(model.register("InvSt"), off=0),
        connected=model.register("ConnSt"),
    )
