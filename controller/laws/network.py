"""An AC feeder as a sparse electrical circuit, in a form that a coordinator's file can hold.

A *point* is one conductor at one bus, and is known by its number. A *leg* is a pair of points
between which a voltage is measured or a power flows. Values are in volts, siemens, W and var.

A balanced grid has one point for each bus. Its voltages are line to line, and its powers are
three-phase totals. Buses that no source reaches are left out.
"""

import base64
import binascii
import zlib
from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

EARTH = -1  # in place of a point's number

_FORMAT = 1
_MAX_UNPACKED_BYTES = 128 * 2**20

_Point = Annotated[int, Meta(ge=EARTH)]
_Index = Annotated[int, Meta(ge=0)]
_Positive = Annotated[float, Meta(gt=0, le=1e15)]
_Finite = Annotated[float, Meta(ge=-1e18, le=1e18)]


class _Row(Struct, frozen=True, array_like=True, gc=False):
    """Stored without its keys, so a new field must come last and have a default."""


class Leg(_Row, frozen=True):
    """From a phase to the earth or the neutral, or between two phases."""

    bus: str
    phase: str  # for people: "a", "ab", or "" in a balanced grid
    nominal_v: _Positive  # what 1 p.u. is across it
    point: _Index
    other: _Point = EARTH
    watched: bool = True  # its voltage is to stay in the band


class Element(_Row, frozen=True):
    """A line, transformer or shunt. The currents into it are (G + jB) times its points' voltages.

    The matrix is given row by row. A point may appear twice, and may be EARTH.
    """

    name: str
    kind: Literal["line", "transformer", "shunt"]
    buses: tuple[str, ...]  # for drawing it
    points: tuple[_Point, ...]
    g_siemens: tuple[_Finite, ...]
    b_siemens: tuple[_Finite, ...]
    # For each point, or empty: the most current that may enter there. None where it has no rating.
    # In a balanced grid, give the line current times the square root of 3.
    rated_a: tuple[_Positive | None, ...] = ()


class Regulator(_Row, frozen=True):
    """A tap changer that moves by itself. The elements are given at the tap of the start."""

    element: _Index
    tapped: tuple[_Index, ...]  # the places in the element's `points` of the regulated winding
    step_pu: _Positive
    legs: tuple[_Index, ...]  # it holds the mean of their voltages
    setpoint_pu: _Positive
    dead_band_pu: _Positive  # the whole width
    # Line-drop compensation: this impedance, times the current that leaves the first tapped point,
    # is taken from the voltage of the first leg.
    r_ohm: _Finite = 0.0
    x_ohm: _Finite = 0.0


class Supply(_Row, frozen=True):
    """An ideal voltage to earth at one point. Give a source's impedance as an element behind it."""

    point: _Index
    voltage_v: _Positive
    angle_deg: _Finite


class Forecast(_Row, frozen=True):
    """A load, shared equally by its legs. Generation that has no node is a negative load."""

    legs: Annotated[tuple[_Index, ...], Meta(min_length=1)]
    p_w: _Finite  # at nominal voltage
    q_var: _Finite
    voltage_exponent: Annotated[float, Meta(ge=0, le=4)] = 0.0  # 2 is a constant impedance
    fixed: bool = False  # it does not rise and fall with the other loads


class Network(Struct, frozen=True, kw_only=True):
    points: Annotated[int, Meta(ge=1, le=1_000_000)]  # how many
    legs: tuple[Leg, ...]
    elements: tuple[Element, ...]
    supplies: Annotated[tuple[Supply, ...], Meta(min_length=1)]
    loads: tuple[Forecast, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    # For each inverter and meter: its legs, in the order of the voltages that it reports. An
    # inverter's power is shared equally by them. A node on a dead bus has none.
    nodes: dict[str, tuple[_Index, ...]] = {}
    ties: tuple[Element, ...] = ()  # lines that are open, but that somebody may close

    def __post_init__(self) -> None:
        elements = self.elements + self.ties
        for element in elements:
            size = len(element.points)
            is_square = len(element.g_siemens) == len(element.b_siemens) == size**2
            if not is_square or len(element.rated_a) not in (0, size):
                raise ValueError(f"the values of '{element.name}' do not match its points")
        _check_below(self.points, "point", (at for item in elements for at in item.points))
        _check_below(self.points, "point", (max(leg.point, leg.other) for leg in self.legs))
        _check_below(self.points, "point", (supply.point for supply in self.supplies))
        groups = [*(load.legs for load in self.loads), *self.nodes.values()]
        groups += [regulator.legs for regulator in self.regulators]
        _check_below(len(self.legs), "leg", (at for legs in groups for at in legs))
        _check_below(len(self.elements), "element", (item.element for item in self.regulators))
        for regulator in self.regulators:
            _check_below(len(self.elements[regulator.element].points), "place", regulator.tapped)


def _check_below(count: int, what: str, numbers: Iterable[int]) -> None:
    if (highest := max(numbers, default=-1)) >= count:
        raise ValueError(f"there is no {what} {highest}")


def pack(network: Network) -> str:
    """As one word of text. Written out, a large feeder would take a minute to read."""
    packed = zlib.compress(msgspec.msgpack.encode(network))
    return f"{_FORMAT}:{base64.b64encode(packed).decode()}"


def unpack(text: str) -> Network:
    """Raises ValueError if the text is damaged, or of a later format."""
    version, _, packed = text.partition(":")
    if version.strip() != str(_FORMAT):
        raise ValueError(f"it is not in format {_FORMAT}")
    try:
        stream = zlib.decompressobj()
        raw = stream.decompress(base64.b64decode(packed), _MAX_UNPACKED_BYTES)
        if not stream.eof:
            raise ValueError("it is cut short, or too large")
        return msgspec.msgpack.decode(raw, type=Network)
    except (binascii.Error, zlib.error, msgspec.DecodeError) as error:
        raise ValueError(f"it is damaged ({error})") from None
