"""An operator's limit on the whole site: the command that sets it, and how it is reported."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Quantity = Literal[
    "generation_w",  # a cap on the inverters' summed P
    "export_w",  # a cap on the P that the site gives to the grid
    "source_q_var",  # a target for the Q that the site gives to the grid
    "fleet_q_var",  # a target for the inverters' summed Q
]

OPERATOR, SUNSPEC, DEFAULT = "operator", "sunspec", "default"  # sources of limits
LONGEST_HOLD_S = 366 * 86_400

Source = Annotated[str, Meta(min_length=1, max_length=64)]
_Cap = Annotated[float, Meta(ge=0, le=1e12)]


def is_source_name(text: str) -> bool:
    """Whether a command may set a limit under this name."""
    return text.isprintable() and text not in (DEFAULT, SUNSPEC)


class LimitCommand(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A command to the coordinator. Unknown keys are refused: a misspelt limit must not pass."""

    id: Annotated[str, Meta(min_length=1, max_length=128)]
    action: Literal["limit", "release"]
    generation_w: _Cap | None = None
    export_w: _Cap | None = None
    q_var: Annotated[float, Meta(ge=-1e12, le=1e12)] | None = None  # at the source
    hold_s: Annotated[float, Meta(gt=0, le=LONGEST_HOLD_S)] | None = None  # default: until released
    source: Source = OPERATOR

    def values(self) -> dict[Quantity, float]:
        given: dict[Quantity, float | None] = {
            "generation_w": self.generation_w,
            "export_w": self.export_w,
            "source_q_var": self.q_var,
        }
        return {quantity: value for quantity, value in given.items() if value is not None}


class LimitInForce(Struct, frozen=True):
    quantity: Quantity
    value: float
    source: str
    expires_in_s: float | None = None
    binding: bool = True  # false where a stricter cap or a newer target wins
