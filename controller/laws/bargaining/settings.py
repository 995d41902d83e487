"""Settings and messages of the bargaining law."""

from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from controller.laws import Section
from controller.saved_state import saved_as
from protocols.errors import FieldError
from protocols.files.document import Signed
from protocols.mqtt.topics import check_node_name

DAY_S = 86_400

Formula = Literal["corrected", "published"]
Protocol = Literal["sequential", "concurrent"]

_Price = Annotated[float, Meta(ge=0, le=1e6)]
# One price, or a list that divides the day evenly from midnight UTC.
_Tariff = _Price | Annotated[tuple[_Price, ...], Meta(min_length=1, max_length=1440)]
_Ohms = Annotated[float, Meta(ge=0, le=1e5)]
_Counter = Annotated[float, Meta(ge=0, le=1e15)]
_ProbeEvery = Annotated[float, Meta(ge=1, le=DAY_S)]


class Location(Section, frozen=True, kw_only=True):
    """The impedance from the substation to a user."""

    r_ohm: _Ohms
    x_ohm: _Ohms


class BargainingSettings(Location, frozen=True, kw_only=True):
    """In a node file."""

    formula: Formula = "corrected"
    export_p: bool = False  # P may exceed the site's own demand
    export_q: bool = False
    probe_s: _ProbeEvery = 300.0  # how often a node that holds P back looks how much sun there is


class Contract(Location, frozen=True, kw_only=True):
    """What the utility knows of a site. It pays by this, whatever the site claims."""

    nominal_voltage_v: Annotated[float, Meta(ge=1, le=1.2e6)]  # line to line, where the ohms apply
    rating_kva: Annotated[float, Meta(ge=0, le=1e7)] = 0.0  # none for a site that is only metered


class Market(Section, frozen=True, kw_only=True):
    protocol: Protocol = "sequential"
    slot_s: Annotated[int, Meta(ge=1, le=DAY_S)] = 900
    energy_ct_per_kwh: _Tariff = 6.6
    reactive_ct_per_kvarh: _Tariff = 1.65
    voltage_ct_per_kwh_ohm: _Price = 1.0  # the paper's alpha
    ledger: Annotated[str, Meta(min_length=1, max_length=1024)] = "ledger.sqlite"

    def __post_init__(self) -> None:
        if DAY_S % self.slot_s:
            raise FieldError("must divide a day evenly, as 60, 900 and 3600 do", "slot_s")
        for key in ("energy_ct_per_kwh", "reactive_ct_per_kvarh"):
            tariff, slots = getattr(self, key), DAY_S // self.slot_s
            if isinstance(tariff, tuple) and slots % len(tariff):
                cure = f"give a number of prices that divides the day's {slots:,} slots"
                raise FieldError(
                    f"with {len(tariff)}, a price would end within a slot; {cure}", key
                )

    def prices_at(self, time_s: float) -> "Prices":
        def of(tariff: float | tuple[float, ...]) -> float:
            if isinstance(tariff, tuple):
                return tariff[int(time_s) % DAY_S * len(tariff) // DAY_S]
            return tariff

        energy, reactive = of(self.energy_ct_per_kwh), of(self.reactive_ct_per_kvarh)
        return Prices(energy, reactive, self.voltage_ct_per_kwh_ohm)


class BargainingPlan(Market, frozen=True, kw_only=True):
    """In a scenario."""

    formula: Formula = "corrected"
    export_p: bool = False
    export_q: bool = False
    probe_s: _ProbeEvery = 300.0


class UtilitySettings(Market, frozen=True, kw_only=True):
    """In the coordinator's file."""

    contracts: Mapping[str, Contract]  # by node

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.contracts:
            check_node_name(name, "contracts", name)


@saved_as("bargaining.prices")
class Prices(Struct, frozen=True, gc=False):
    """The utility's offer for the present slot."""

    energy_ct_per_kwh: _Price
    reactive_ct_per_kvarh: _Price
    voltage_ct_per_kwh_ohm: _Price


@saved_as("bargaining.registers")
class Registers(Struct, frozen=True, gc=False):
    """Running sums, as on a meter, so a lost message loses nothing. A restart begins a series."""

    series: Annotated[int, Meta(ge=0, le=2**32)]
    reactive_kvarh: _Counter = 0.0
    forgone_kwh: _Counter = 0.0


class Statement(Struct, frozen=True, gc=False):
    """What a site measures. One that is only a meter has no output and no registers."""

    demand_w: Signed
    demand_var: Signed
    p_w: Signed = 0.0
    q_var: Signed = 0.0
    forgone_w: Signed = 0.0
    registers: Registers | None = None
