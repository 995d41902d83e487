"""A register image: what one device answered, as a file that can be served and tested."""

import json
import re
from itertools import groupby
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from protocols.device import Control
from protocols.errors import FieldError
from protocols.files.document import Document
from protocols.files.typed import Section
from protocols.modbus.codec import Address, Table
from protocols.modbus.profile import UnitId
from protocols.modbus.reading import Tables

FORMAT = 1
_KIND = re.compile(rb"""kind["']?\s*:\s*["']?register-image""")
_START_BYTES = 1 << 20


class Block(Section, frozen=True):
    table: Table
    address: Address
    words: tuple[Address, ...]

    def __post_init__(self) -> None:
        if self.address + len(self.words) > 0x10000:
            raise FieldError("these run past the last register", "words")


class Expected(Section, frozen=True):
    """What `voltmesh probe` made of the registers. A test holds it to that."""

    manufacturer: str | None = None
    model: str | None = None
    state: str = "running"
    phase_voltages_v: tuple[float | None, ...] = ()
    p_w: float | None = None
    q_var: float | None = None
    frequency_hz: float | None = None
    soc_pct: float | None = None
    battery_w: float | None = None
    grid_w: float | None = None
    rating_va: float | None = None
    controls: tuple[Control, ...] = ()
    timed_controls: tuple[Control, ...] = ()


class Image(Section, frozen=True, kw_only=True):
    format: Annotated[int, Meta(ge=1)]
    kind: Literal["register-image"]
    profile: str
    unit: UnitId
    note: str = ""
    expected: Expected = Expected()
    blocks: Annotated[tuple[Block, ...], Meta(min_length=1)]

    def tables(self) -> Tables:
        tables: Tables = {"holding": {}, "input": {}}
        for block in self.blocks:
            tables[block.table].update(enumerate(block.words, block.address))
        return tables


def blocks_of(tables: Tables) -> tuple[Block, ...]:
    blocks = []
    for table, words in tables.items():
        for _, run in groupby(enumerate(sorted(words)), lambda pair: pair[1] - pair[0]):
            addresses = [address for _, address in run]
            blocks.append(Block(table, addresses[0], tuple(words[at] for at in addresses)))
    return tuple(blocks)


def is_image_file(path: Path) -> bool:
    """Also true for a damaged one, so that `read_image` gets to say what is wrong with it."""
    try:
        with path.open("rb") as file:
            start = file.read(_START_BYTES).replace(b"\0", b"")  # the zeros of UTF-16
    except (OSError, ValueError):
        return False
    return _KIND.search(start) is not None


def read_image(document: Document) -> Image:
    document.require_format(FORMAT)
    return document.convert(Image)


def write_image(image: Image, path: Path) -> None:
    """JSON, with one line for each block."""
    keys = msgspec.to_builtins(image)
    blocks = ",\n".join(f"    {json.dumps(block)}" for block in keys.pop("blocks"))
    head = json.dumps(keys, indent=2, ensure_ascii=False).removesuffix("\n}")
    path.write_text(f'{head},\n  "blocks": [\n{blocks}\n  ]\n}}\n', encoding="utf-8")
