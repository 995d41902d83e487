"""What has been learned, and its file in the coordinator's state folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from protocols.errors import InputError
from protocols.files.document import Positive
from protocols.files.durable import write_durably

FILE_NAME = "learned-feeder.json"

_Rows = Annotated[list[list[Annotated[float, Meta(ge=-1e4, le=1e4)]]], Meta(min_length=1)]


class LearnedNode(Struct, frozen=True):
    """How its voltage answers to each inverter: one row, or one for each phase."""

    r_pu_per_mw: _Rows
    x_pu_per_mvar: _Rows


class LearnedInverter(Struct, frozen=True):
    rating_kva: Positive
    has_p: bool  # its effect has been measured, and is not just a guess
    has_q: bool


class Learned(Struct, frozen=True):
    """It goes by names, so that it outlives a change of the fleet."""

    format: Literal[1]
    inverters: dict[str, LearnedInverter]  # in the order of the rows' values
    nodes: dict[str, LearnedNode]

    def __post_init__(self) -> None:
        for name, node in self.nodes.items():
            rows = node.r_pu_per_mw + node.x_pu_per_mvar
            is_whole = len(node.r_pu_per_mw) == len(node.x_pu_per_mvar) in (1, 3)
            if not is_whole or any(len(row) != len(self.inverters) for row in rows):
                raise ValueError(f"the rows of '{name}' do not match the inverters")


class LearnedStore:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME

    def recall(self) -> Learned | None:
        try:
            return msgspec.json.decode(self._path.read_bytes(), type=Learned)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, RecursionError) as error:
            cure = "delete it, and the coordinator learns the feeder again"
            raise InputError(f"{self._path}: cannot be read ({error}); {cure}") from None

    def keep(self, records: Sequence[Learned]) -> None:
        write_durably(self._path, msgspec.json.encode(records[-1]))

    def close(self) -> None:
        """No file stays open."""
