"""Numbers to 16-bit words and back.

The extreme value of each integer type, and any float that is not finite, means "not implemented".
That is SunSpec's rule, and no vendor map uses those values for a reading.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct

from protocols.errors import FieldError
from protocols.files.typed import Section

Address = Annotated[int, Meta(ge=0, le=0xFFFF)]
NumberType = Literal["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"]
Table = Literal["holding", "input"]
WordOrder = Literal["high-first", "low-first"]
Words = Mapping[int, int]  # by address

NO_SCALE_FACTOR = 0x8000


class _Format(Struct, frozen=True):
    size: int
    number: struct.Struct
    words: struct.Struct
    lowest: float
    highest: float
    missing: float


def _format(code: str, lowest: float, highest: float, missing: float) -> _Format:
    number = struct.Struct(f">{code}")
    size = number.size // 2
    return _Format(size, number, struct.Struct(f">{size}H"), lowest, highest, missing)


_FORMATS = {
    **{
        f"u{bits}": _format(code, 0, 2**bits - 2, 2**bits - 1)
        for bits, code in ((16, "H"), (32, "I"), (64, "Q"))
    },
    **{
        f"i{bits + 1}": _format(code, 1 - 2**bits, 2**bits - 1, -(2**bits))
        for bits, code in ((15, "h"), (31, "i"), (63, "q"))
    },
    "f32": _format("f", -3.4e38, 3.4e38, math.nan),
    "f64": _format("d", -1.7e308, 1.7e308, math.nan),
}


class Register(Section, frozen=True):
    """One number: its value is raw x `scale` x 10^(the register at `scale_factor_at`)."""

    address: Address
    type: NumberType = "u16"
    scale: float = 1.0
    scale_factor_at: Address | None = None
    table: Table | None = None
    word_order: WordOrder | None = None
    flash: bool = False  # the device stores it, so that each write wears it

    def __post_init__(self) -> None:
        if not 1e-12 <= abs(self.scale) <= 1e12:
            raise FieldError("a scale's size must be between 1e-12 and 1e12", "scale")
        if self.address + self.size > 0x10000:
            raise FieldError(f"a {self.type} here runs past the last register", "address")

    @property
    def size(self) -> int:
        return _FORMATS[self.type].size

    @property
    def span(self) -> range:
        return range(self.address, self.address + self.size)

    def exponent(self, words: Words) -> int | None:
        """The scale factor, or None if the device gives none that is valid."""
        if self.scale_factor_at is None:
            return 0
        word = words.get(self.scale_factor_at, NO_SCALE_FACTOR)
        exponent = word - 0x10000 if word & 0x8000 else word
        return exponent if -10 <= exponent <= 10 else None

    def decode(self, words: Words) -> float | None:
        """None if the value is not implemented, or not among `words`."""
        form = _FORMATS[self.type]
        raw: float
        try:
            if form.size == 1:  # most are, and a node reads them each cycle
                word = words[self.address]
                raw = word - 0x10000 if word & 0x8000 and form.lowest else word
            else:
                own = [words[address] for address in self.span]
                if self.word_order == "low-first":
                    own.reverse()
                raw = form.number.unpack(form.words.pack(*own))[0]
        except KeyError:
            return None
        exponent = self.exponent(words)
        if exponent is None or raw == form.missing or not math.isfinite(raw):
            return None
        # Dividing keeps 2392 x 10^-1 at exactly 239.2.
        scaled: float = raw / 10**-exponent if exponent < 0 else raw * 10**exponent
        return scaled * self.scale + 0.0

    def encode(self, value: float | None, exponent: int = 0, cap: float = math.inf) -> list[int]:
        """The nearest words that the type holds and whose magnitude is at most `cap`."""
        form = _FORMATS[self.type]
        if value is None or not math.isfinite(value):
            raw = form.missing
        else:
            step = self.scale * 10.0**exponent
            most = min(cap / abs(step), 1e308)
            if self.type[0] != "f":
                most = math.floor(most + 1e-9)
            elif self.type == "f32" and most < form.highest:
                most = _float32_below(most)
            raw = max(value / step, -most, form.lowest)
            raw = min(raw, most, form.highest)
            raw = raw + 0.0 if self.type[0] == "f" else round(raw)
        words = list(form.words.unpack(form.number.pack(raw)))
        return words[::-1] if self.word_order == "low-first" else words

    def holds(self, value: float) -> bool:
        form = _FORMATS[self.type]
        return form.lowest <= value / self.scale <= form.highest


def _float32_below(limit: float) -> float:
    packed = struct.pack(">f", limit)
    if struct.unpack(">f", packed)[0] > limit:
        packed = (int.from_bytes(packed) - 1).to_bytes(4)
    return float(struct.unpack(">f", packed)[0])


def decode_text(words: Sequence[int]) -> str | None:
    raw = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0]
    # A device's text reaches terminals and logs, so control characters stay out.
    text = "".join(filter(str.isprintable, raw.decode(errors="ignore")))
    return text.strip() or None


def encode_text(text: str | None, size: int) -> list[int]:
    raw = (text or "").encode()[: 2 * size].ljust(2 * size, b"\0")
    return list(struct.unpack(f">{size}H", raw))
