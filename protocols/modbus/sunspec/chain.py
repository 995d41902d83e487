"""Find the SunSpec marker on a device and walk the chain of models behind it."""

from collections.abc import Iterable

from protocols.device import DeviceError
from protocols.modbus.channel import Channel
from protocols.modbus.link import RefusedError, SilenceError
from protocols.modbus.sunspec.layout import (
    COMMON,
    END,
    INVERTER_MODELS,
    MARKER,
    METER_MODELS,
    Model,
    layout,
)

_MAX_MODELS = 200


async def find_base(channel: Channel, bases: list[int]) -> int:
    """Reorders `bases` for the next search: some devices meet a wrong address with silence."""
    for base in list(bases):
        bases.remove(base)
        bases.append(base)
        if await channel.read_if_there("holding", base, 2) == MARKER:
            bases.insert(0, bases.pop())
            return base
    raise DeviceError(
        f"{channel} answers, but has no SunSpec marker at {', '.join(map(str, sorted(bases)))}: "
        "check the unit id, switch SunSpec on in the device, or name its profile"
    )


async def walk(channel: Channel, base: int) -> list[Model]:
    """Every model, known or not. Each L is trusted, and the end marker may be missing."""
    models: list[Model] = []
    address = base + 2
    while address < 0xFFFF and len(models) < _MAX_MODELS:
        try:
            header = await channel.read_if_there("holding", address, 2)
        except SilenceError:
            # The end of the chain, but only if the device is still there.
            await channel.read_if_there("holding", base, 2)
            break
        except RefusedError as refusal:
            if not refusal.is_failure or not models:
                raise
            break  # some firmware calls a read past the end a failure of its own
        if header is None or header[0] in (END, 0):
            break
        model = Model(header[0], address, header[1])
        if model.end > 0x10000:
            break
        models.append(model)
        address = model.end
    return models


def choose_device(models: list[Model], number: int | None, meter: bool) -> dict[int, Model]:
    """The models, by id, of one device. Each common model starts another device."""
    devices: list[dict[int, Model]] = []
    for model in models:
        if model.id == COMMON or not devices:
            devices.append({})
        devices[-1].setdefault(model.id, model)
    if number is not None:
        if number > len(devices):
            raise DeviceError(f"sunspec_device is {number}, but the chain holds {len(devices)}")
        devices = [devices[number - 1]]
    for wanted in measuring_models(meter):
        for device in devices:
            if device.keys() & wanted:
                return device
    found = ", ".join(str(model.id) for model in models) or "none"
    kind = "meter" if meter else "inverter or meter"
    raise DeviceError(f"no SunSpec {kind} model (found: {found}): check the unit id")


def measuring_models(meter: bool) -> tuple[tuple[int, ...], ...]:
    """Best first. An inverter never stands in for a meter: its output would pass for demand."""
    return (METER_MODELS,) if meter else (INVERTER_MODELS, METER_MODELS)


async def read_models(channel: Channel, models: Iterable[Model]) -> dict[int, int]:
    """The words of the models' fixed points, without those that the device refuses."""
    words: dict[int, int] = {}
    for model in models:
        spans = [span for name in layout(model.id) if (span := model.span(name))][2:]
        if spans and not await _read_into(words, channel, range(spans[0].start, spans[-1].stop)):
            for span in spans:  # one unreadable setpoint fails the whole request
                await _read_into(words, channel, span)
    return words


async def _read_into(words: dict[int, int], channel: Channel, span: range) -> bool:
    most = channel.pacing.max_read
    for start in span[::most]:
        found = await channel.read_if_there("holding", start, min(most, span.stop - start))
        if found is None:
            return False
        words.update(enumerate(found, start))
    return True
