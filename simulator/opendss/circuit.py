"""An OpenDSS feeder once it has been read and tried: its commands, and what they build."""

import math
from bisect import bisect_right
from typing import Literal

from msgspec import Struct

from simulator.grid.model import Grid

ShapeKind = Literal["daily", "yearly", "duty"]
PHASE_NODES = (1, 2, 3)  # OpenDSS's numbers for phases a, b and c. Node 0 is the earth.


class BusWiring(Struct, frozen=True):
    phases: tuple[int, ...]
    base_v: float  # line to neutral
    neutral: int = 0
    # Three-wire: nothing ties it to the earth, so only voltages between phases have a meaning.
    # Split: two legs in opposition, as on a 120/240 V service.
    kind: Literal["earthed", "three-wire", "split"] = "earthed"
    is_loaded: bool = True  # something draws or feeds power between here and the next transformers


class Draw(Struct, frozen=True):
    """A load or generator of the file."""

    kind: str  # its class, in lower case
    name: str
    pairs: tuple[tuple[int, int], ...]  # the nodes between which its power flows
    shape: str | None = None
    available_w: float | None = None  # of panels, before the inverter limits it
    q_max_var: float | None = None
    q_absorb_max_var: float | None = None
    battery: dict[str, float] | None = None  # the keys of an inverter's `battery`

    @property
    def element(self) -> str:
        return f"{self.kind}.{self.name}"


class Shape(Struct, frozen=True):
    """A load shape, read as OpenDSS reads it: the first value stands one interval after zero."""

    values: tuple[float, ...]
    interval_s: float
    times_s: tuple[float, ...] = ()  # where the interval is 0

    def __call__(self, time_s: float) -> float:
        if self.interval_s:
            return self.values[(round(time_s / self.interval_s) - 1) % len(self.values)]
        times_s = self.times_s
        time_s = math.fmod(time_s, times_s[-1]) if time_s > times_s[-1] > 0 else time_s
        after = bisect_right(times_s, time_s)
        if after in (0, len(times_s)):
            return self.values[max(after - 1, 0)]
        part = (time_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1])
        return self.values[after - 1] + part * (self.values[after] - self.values[after - 1])


class LoadShape(Struct, frozen=True):
    p: Shape
    q: Shape | None = None
    is_actual: bool = False  # its values are kW and kvar, not factors


class Circuit(Struct, frozen=True, kw_only=True):
    commands: tuple[str, ...] = ()
    # Names, places, powers and ratings. Its impedances are rough, and serve only to tell distances.
    grid: Grid
    buses: dict[str, BusWiring]
    branches: dict[str, str]  # for each line and transformer of `grid`: its element
    loads: tuple[Draw, ...]  # along `grid.loads`
    generators: dict[str, Draw]  # by their names in `grid`
    shapes: dict[str, LoadShape] = {}
    has_controls: bool = True  # the file does not switch them off
