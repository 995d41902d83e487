"""A scenario's `tap_changers` key: settings for the transformers that have taps in their file."""

from typing import Annotated

from msgspec import Meta, structs

from protocols.errors import FieldError, suggest
from protocols.files.typed import Section
from simulator.grid.inline_entries import DeadBand, PerUnit, TapDelay
from simulator.grid.model import Grid, Transformer
from simulator.grid.regulators import adjusted


class TapChanger(Section, frozen=True, kw_only=True):
    transformer: str | None = None  # default: each that has taps
    setpoint_pu: PerUnit | None = None
    deadband_pu: DeadBand | None = None
    delay_s: TapDelay | None = None
    position: Annotated[int, Meta(ge=-1000, le=1000)] | None = None  # it stays there

    def __post_init__(self) -> None:
        settings = self.setpoint_pu, self.deadband_pu, self.delay_s
        if (self.position is None) == (settings == (None, None, None)):
            raise FieldError("give setpoint_pu, deadband_pu or delay_s; or else a fixed position")


def with_tap_changers(grid: Grid, changers: tuple[TapChanger, ...]) -> Grid:
    """A FieldError leads to the entry at fault."""
    found = {
        item.name: item
        for item in grid.transformers
        if (taps := item.regulator or item.idle_regulator) and taps.taps
    }
    changed = {}
    for index, changer in enumerate(changers):
        if not found:
            cure = "set it in the grid file; a typed transformer takes setpoint_pu there"
            raise FieldError(f"the grid has no transformer with taps to set; {cure}", index)
        if changer.transformer is not None and changer.transformer not in found:
            message = f"no transformer '{changer.transformer}' has taps"
            raise FieldError(f"{message}; {suggest(changer.transformer, found)}", index)
        for name in [changer.transformer] if changer.transformer else list(found):
            try:
                found[name] = changed[name] = _set(found[name], changer)
            except FieldError as error:
                raise FieldError(f"{name}: {error}", index, *error.at) from None
    return grid.with_transformers(changed) if changed else grid


def _set(item: Transformer, changer: TapChanger) -> Transformer:
    if (taps := item.regulator or item.idle_regulator) is None:
        return item
    if changer.position is not None:
        if not taps.min_position <= changer.position <= taps.max_position:
            raise FieldError(
                f"has the positions {taps.min_position} to {taps.max_position}", "position"
            )
        taps = structs.replace(taps, position=changer.position)
        return structs.replace(item.regulated_by(taps), regulator=None, idle_regulator=taps)
    if changer.setpoint_pu is None and item.regulator is None:
        raise FieldError("it does not regulate in the grid file; add setpoint_pu")
    setpoint_pu = changer.setpoint_pu or taps.setpoint_pu
    return item.regulated_by(adjusted(taps, setpoint_pu, changer.deadband_pu, changer.delay_s))
