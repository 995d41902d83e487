"""The registers for `voltmesh probe --save`, without anything that identifies the owner."""

from contextlib import suppress

from protocols.device import DeviceError
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Table
from protocols.modbus.maps import DeviceMap
from protocols.modbus.profile import Profile
from protocols.modbus.reading import Tables
from protocols.modbus.sunspec import chain
from protocols.modbus.sunspec.layout import COMMON, Model

# Other models may hold network addresses or serial numbers, and are saved as zeros.
_HARMLESS_MODELS = (COMMON, *range(101, 215), *range(701, 715), 802)
# The owner names a DC input, often by its serial number. By model: the first name, and the step.
_INPUT_NAMES = {160: (11, 20), 714: (22, 25)}
_NAME_WORDS = 8


async def capture(channel: Channel, profile: Profile, device: DeviceMap, chain_at: int) -> Tables:
    """All that `channel` has read, and the rest of what a node would read or write."""
    models = await chain.walk(channel, chain_at) if profile.sunspec else []
    spans = [range(m.address, m.end) for m in models if m.id in _HARMLESS_MODELS]
    spans += [
        each.span
        for way in device.controls.values()
        if not way.write_only
        for each in way.registers()
    ]
    seen = channel.seen or {}
    before = {table: dict(words) for table, words in seen.items()}
    for span in spans:
        for start in span[:: channel.pacing.max_read]:
            with suppress(DeviceError):
                await channel.read(
                    "holding", start, min(channel.pacing.max_read, span.stop - start)
                )
    # The first reading wins, so that the image decodes to what the survey shows.
    tables: Tables = {table: words | before[table] for table, words in seen.items()}
    for model in models:
        if model.id not in _HARMLESS_MODELS:
            tables["holding"].update(dict.fromkeys(range(model.address + 2, model.end), 0))
    for table, span in _serial_numbers(profile, models):
        tables[table].update({address: 0 for address in span if address in tables[table]})
    return tables


def _serial_numbers(profile: Profile, models: list[Model]) -> list[tuple[Table, range]]:
    spans: list[tuple[Table, range]]
    commons = [model for model in models if model.id == COMMON]
    spans = [("holding", model.span(point)) for model in commons for point in ("SN", "Opt")]
    for model in models:
        if model.id in _INPUT_NAMES:
            offset, step = _INPUT_NAMES[model.id]
            starts = range(model.address + offset, model.end, step)
            spans += [("holding", range(at, min(at + _NAME_WORDS, model.end))) for at in starts]
    if text := profile.identity.get("serial"):
        spans.append((profile.table, range(text.address, text.address + text.size)))
    return spans
