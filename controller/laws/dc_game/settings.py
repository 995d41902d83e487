"""Settings and the one message of the DC game."""

from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from controller.laws import Section
from controller.saved_state import saved_as
from protocols.errors import FieldError
from protocols.files.document import NonNegative, Positive
from protocols.mqtt.topics import check_node_name

VOLTAGE_RANGE_PU = (0.5, 1.5)

_Reference = Annotated[float, Meta(ge=0.8, le=1.2)]
_Droop = Annotated[float, Meta(ge=0, le=20)]
_Base = Annotated[float, Meta(ge=1e-3, le=1e12)]


class Rules(Section, frozen=True, kw_only=True):
    """A player's cost, in per unit, and the way that the game is played."""

    mode: Literal["closed-loop", "negotiation"] = "closed-loop"
    energy_price: NonNegative = 1.0  # the paper's sigma 1
    voltage_weight: NonNegative = 500.0  # sigma 2
    loss_weight: NonNegative = 1.0  # sigma 3
    running_cost: NonNegative = 0.02  # sigma 5; sigma 4 is a constant and decides nothing
    voltage_ref_pu: _Reference = 1.0
    droop_pct: _Droop = 1.0  # of the fallback: how far below the reference it is at full power
    agreement_pu: Annotated[float, Meta(gt=0, le=0.01)] = 1e-5  # what may move in ten rounds
    check_convergence: bool = True


class OwnRules(Section, frozen=True, kw_only=True):
    """Where one converter differs from the rest."""

    energy_price: NonNegative | None = None
    voltage_weight: NonNegative | None = None
    loss_weight: NonNegative | None = None
    running_cost: NonNegative | None = None
    voltage_ref_pu: _Reference | None = None
    droop_pct: _Droop | None = None


class DcGamePlan(Rules, frozen=True, kw_only=True):
    """In a scenario."""

    base_kw: _Base | None = None  # default: the converters' mean rating
    converters: Mapping[str, OwnRules] = {}
    max_current_a: Mapping[str, Positive] = {}  # by line


class Link(Section, frozen=True):
    """The line to a neighbouring bus. Parallel lines count as one."""

    node: str
    r_ohm: Annotated[float, Meta(ge=1e-12, le=1e12)]
    max_current_a: Positive | None = None


class DcGameSettings(Rules, frozen=True, kw_only=True):
    """In a node file. `voltmesh provision` derives these from the grid."""

    role: Literal["converter", "meter"]
    neighbours: Annotated[tuple[Link, ...], Meta(min_length=1)]
    base_kw: _Base
    base_voltage_v: _Base
    has_load: bool = False  # on a converter's own bus; a negotiation then waits for the meter

    def __post_init__(self) -> None:
        names = [link.node for link in self.neighbours]
        for index, name in enumerate(names):
            check_node_name(name, "neighbours", index, "node")
            if name in names[:index]:
                cure = "give parallel lines as one"
                raise FieldError(f"'{name}' is listed twice; {cure}", "neighbours", index)
        if self.role == "converter" and self.check_convergence:
            self._check_convergence()

    @property
    def base_ohm(self) -> float:
        return self.base_voltage_v**2 / (1e3 * self.base_kw)

    @property
    def conductance_pu(self) -> float:
        return sum(self.base_ohm / link.r_ohm for link in self.neighbours)

    @property
    def alpha(self) -> float:
        """The cost is alpha U^2 - (2 voltage_weight Uref + gamma S) U, plus a constant."""
        return self.voltage_weight + (self.gamma - self.loss_weight) * self.conductance_pu

    @property
    def gamma(self) -> float:
        return 2 * self.loss_weight + self.running_cost - self.energy_price

    def _check_convergence(self) -> None:
        """A best response must move by less than the neighbours do: 2 alpha / G > |gamma|."""
        conductance, gamma = self.conductance_pu, self.gamma
        if 2 * self.alpha > abs(gamma) * conductance:
            return
        least_weight = conductance * (abs(gamma) / 2 - gamma + self.loss_weight)
        pull = 2 * self.voltage_weight / conductance
        most_price = self.running_cost + min(pull, (4 * self.loss_weight + pull) / 3)
        # The margin keeps the advice true after it is rounded.
        cure = f"raise voltage_weight to {_rounded(1.01 * least_weight) or 1:g} or more"
        if most_price > 0:
            cure += f", or lower energy_price to {_rounded(0.99 * most_price):g} or less"
        raise FieldError(
            f"with these weights the game may not converge; {cure} "
            "(check_convergence: false runs it as it is)",
            "voltage_weight",
        )


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


@saved_as("dc-game.message")
class VoltageMessage(Struct, frozen=True, gc=False):
    """All that a node tells its neighbours: the voltage that it measures, or proposes."""

    voltage_pu: Annotated[float, Meta(ge=VOLTAGE_RANGE_PU[0], le=VOLTAGE_RANGE_PU[1])]
