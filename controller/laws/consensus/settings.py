"""Settings and messages of the consensus law."""

from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from controller.laws import Section
from controller.saved_state import saved_as
from protocols.errors import FieldError
from protocols.files.document import NonNegative, Positive
from protocols.mqtt.topics import check_node_name

_Signed = Annotated[float, Meta(ge=-1e12, le=1e12)]


class Objective(Section, frozen=True, kw_only=True):
    """loss_weight * loss + voltage_weight * sum (V - Vref)^2 + effort_weight * sum Q^2."""

    method: Literal["tree", "weights"] = "tree"
    loss_weight: NonNegative = 2.0
    voltage_weight: NonNegative = 100.0
    effort_weight: NonNegative = 0.1
    voltage_ref_pu: Annotated[float, Meta(ge=0.8, le=1.2)] = 1.0
    step: Annotated[float, Meta(gt=0, le=1)] = 0.1  # of the `weights` method

    def __post_init__(self) -> None:
        if not (self.loss_weight or self.voltage_weight or self.effort_weight):
            raise FieldError("all three weights are zero; make one positive")


class ConsensusPlan(Objective, frozen=True, kw_only=True):
    """In a scenario."""

    base_kva: Positive | None = None  # default: the power of ten nearest to the mean rating
    links: tuple[tuple[str, str], ...] | None = None  # default: the shortest spanning tree
    effort_costs: Mapping[str, NonNegative] = {}  # the paper's k by inverter; default 1


class ConsensusSettings(Objective, frozen=True, kw_only=True):
    """In a node file. `voltmesh provision` derives these from the feeder."""

    neighbours: tuple[str, ...]
    base_kva: Positive
    buses: NonNegative  # how many buses this node's voltage stands for
    # The rise of this node's voltage when the whole fleet follows it, for each var of its own;
    # and the same sum over resistance, which prices the loss.
    reactance_pu_per_var: _Signed
    resistance_pu_per_var: _Signed
    reactive_load_pu: _Signed = 0.0  # forecast reactive loads, weighted by shared resistance
    mean_curvature: Positive | None = None  # scales the `weights` step; default: the node's own

    def __post_init__(self) -> None:
        super().__post_init__()
        for index, name in enumerate(self.neighbours):
            check_node_name(name, "neighbours", index)
            if name in self.neighbours[:index]:
                raise FieldError(f"'{name}' is listed twice; keep one", "neighbours", index)

    def gradient_and_curvature(
        self, voltage_pu: float, q_var: float, q_max_var: float, gain: float = 1.0
    ) -> tuple[float, float]:
        """This node's terms of the objective's first and second derivative in the utilisation.

        The voltage answers `gain` times as much as the model says. That only shortens the step.
        """
        base_va = 1e3 * self.base_kva
        q_max, rise_pu = q_max_var / base_va, self.reactance_pu_per_var * q_max_var
        flatness = 2 * self.voltage_weight * self.buses * rise_pu
        effort = 2 * self.effort_weight * q_max / base_va
        loss = 2 * self.loss_weight * q_max
        per_var = effort + loss * self.resistance_pu_per_var
        gradient = (
            flatness * (voltage_pu - self.voltage_ref_pu)
            + per_var * q_var
            - loss * self.reactive_load_pu
        )
        return gradient, gain * flatness * rise_pu + per_var * q_max_var


@saved_as("consensus.share")
class Share(Struct, frozen=True, array_like=True, gc=False):
    """The sums over the sender's side of a link. Its best utilisation is `pull / curvature`.

    `witness` is the greatest node name on that side. In a tree no name arrives by two links.
    """

    pull: _Signed
    curvature: NonNegative
    witness: Annotated[str, Meta(max_length=64)]


@saved_as("consensus.message")
class ConsensusMessage(Struct, frozen=True, gc=False):
    alpha: Annotated[float, Meta(ge=-1, le=1)]
    degree: Annotated[int, Meta(ge=0, le=10_000)]
    shares: dict[str, Share] = {}  # by receiver; `tree` only
