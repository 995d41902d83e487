"""The node half of the consensus law: agree on one utilisation, alpha = Q / Qmax."""

from collections.abc import Mapping

from controller.laws import Derived, Feeder, Heard, Law, NodeContext, Proposal, Setpoint, View
from controller.laws.consensus.settings import (
    ConsensusMessage,
    ConsensusPlan,
    ConsensusSettings,
    Share,
)
from controller.safety import clip, headroom
from controller.saved_state import saved_as

_LOOP = "the neighbours form a loop, which counts nodes twice; remove a link or use method: weights"
_LOOP_PAUSE_CYCLES = 300
_SUN_ROOM = 0.001  # of the rating
_TELLING_MOVE = 0.02  # of the rating
_HARMLESS_GAIN = 1.5  # half a Newton step still falls short
_MOST_GAIN = 10.0
_MOST_STEP_PU = 0.05  # of the voltage, where the model has proved wrong


@saved_as("consensus.grid-gain", last="_last", ratios="_ratios")
class GridGain:
    """How much more the voltage answers to Q than the model says. It is never less than 1.

    A disturbance can fake one large answer, so the smaller of the last two counts.
    """

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._ratios: tuple[float, ...] = ()

    def update(self, view: View, model_pu_per_var: float) -> float:
        last, q_var = self._last, view.q_var or 0.0
        self._last = q_var, view.voltage_pu
        if last and model_pu_per_var > 0:
            move_var = q_var - last[0]
            if abs(move_var) > _TELLING_MOVE * view.envelope.rating_va:
                ratio = (view.voltage_pu - last[1]) / (move_var * model_pu_per_var)
                self._ratios = (*self._ratios[-1:], ratio)
        gain = min(self._ratios, default=1.0)
        return min(gain, _MOST_GAIN) if gain > _HARMLESS_GAIN else 1.0


@saved_as(
    "consensus", alpha="_alpha", last_p_w="_last_p_w", pause_cycles="_pause_cycles", gain="_gain"
)
class Consensus(Law[ConsensusSettings]):
    Settings = ConsensusSettings
    ScenarioSettings = ConsensusPlan
    Message = ConsensusMessage

    def __init__(self, settings: ConsensusSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._alpha = 0.0
        self._last_p_w: float | None = None
        self._pause_cycles = 0
        self._gain = GridGain()

    @classmethod
    def neighbours(cls, settings: ConsensusSettings) -> tuple[str, ...]:
        return settings.neighbours

    @classmethod
    def derive(cls, settings: ConsensusPlan, feeder: Feeder) -> Derived:
        from controller.laws.consensus.derive import derive  # needs numpy, which a node lacks

        return derive(settings, feeder)

    def step(self, view: View) -> Proposal:
        if self._pause_cycles:
            self._pause_cycles -= 1
            return Proposal(None, reason=_LOOP, alarms={"neighbour-loop": _LOOP})
        settings, envelope = self.settings, view.envelope
        q_var = view.q_var or 0.0
        room_var = headroom(envelope.rating_va, view.p_w)
        inject_var = min(room_var, envelope.q_max_var)
        absorb_var = min(room_var, -envelope.q_min_var)
        if not view.in_control:
            held_var = q_var if view.setpoint.q_var is None else view.setpoint.q_var
            self._alpha = _utilisation(held_var, inject_var if held_var >= 0 else absorb_var)
        q_max_var = inject_var if self._alpha >= 0 else absorb_var
        gain = (
            self._gain.update(view, settings.reactance_pu_per_var)
            if settings.method == "tree"
            else 1.0
        )
        gradient, curvature = settings.gradient_and_curvature(
            view.voltage_pu, q_var, q_max_var, gain
        )

        if settings.method == "tree":
            pull = curvature * _utilisation(q_var, q_max_var) - gradient
            shares, heard = self._tree(pull, max(curvature, 0.0), view.inbox)
            if gain > 1 and q_max_var:
                # What far nodes have sent is some cycles old, and does not know the gain yet.
                step_var = _MOST_STEP_PU / (gain * settings.reactance_pu_per_var)
                low, high = (_utilisation(q_var + var, q_max_var) for var in (-step_var, step_var))
                self._alpha = clip(self._alpha, low, high)
        else:
            shares, heard = {}, self._weights(gradient, curvature, view.inbox)
        message = ConsensusMessage(self._alpha, len(settings.neighbours), shares)
        if self._pause_cycles:
            return Proposal(None, reason=_LOOP)
        if settings.neighbours and not heard:
            return Proposal(None, message, "no neighbour is heard")
        wanted_var = self._alpha * (inject_var if self._alpha >= 0 else absorb_var)
        cap_var = self._leaving_room_for_sun(view)
        return Proposal(Setpoint(None, None, clip(wanted_var, -cap_var, cap_var)), message)

    def _tree(
        self, pull: float, curvature: float, inbox: Mapping[str, Heard]
    ) -> tuple[dict[str, Share], int]:
        """Sum the whole feeder's terms along the tree, and take half a Newton step."""
        name = self.context.name
        theirs: dict[str, Share] = {}
        witnesses = [name]
        for sender, heard in inbox.items():
            if (share := heard.body.shares.get(name)) is not None:
                theirs[sender] = share
                pull += share.pull
                curvature += share.curvature
                witnesses.append(share.witness)
        if len(set(witnesses)) < len(witnesses):
            self._pause_cycles = _LOOP_PAUSE_CYCLES
            return {}, 0
        if curvature > 0:
            self._alpha += 0.5 * (clip(pull / curvature, -1.0, 1.0) - self._alpha)
        witnesses.sort()
        shares = {}
        for neighbour in self.settings.neighbours:
            if (share := theirs.get(neighbour)) is None:
                shares[neighbour] = Share(pull, curvature, witnesses[-1])
            else:
                witness = witnesses[-2 if share.witness == witnesses[-1] else -1]
                rest = max(curvature - share.curvature, 0.0)
                shares[neighbour] = Share(pull - share.pull, rest, witness)
        return shares, len(theirs)

    def _weights(self, gradient: float, curvature: float, inbox: Mapping[str, Heard]) -> int:
        """The paper's iteration: average with the neighbours, and step down the own gradient."""
        settings, alpha = self.settings, self._alpha
        degree = len(settings.neighbours)
        drift = sum(
            (heard.body.alpha - alpha) * 2 / (degree + heard.body.degree + 1)
            for heard in inbox.values()
        )
        scale = settings.mean_curvature or curvature
        descent = settings.step * gradient / scale if scale > 0 else 0.0
        self._alpha = clip(alpha + 0.5 * drift - descent, -1.0, 1.0)
        return len(inbox)

    def _leaving_room_for_sun(self, view: View) -> float:
        """The most Q that still lets P grow.

        At full utilisation Q would fill the circle and, having priority, pin P where it stands:
        the sunrise would never show. The room widens for as long as P keeps taking it.
        """
        rating_va, p_w = view.envelope.rating_va, abs(view.p_w)
        rise_w = 0.0 if self._last_p_w is None else max(p_w - self._last_p_w, 0.0)
        self._last_p_w = p_w
        room_w = _SUN_ROOM * rating_va + 3 * rise_w * max(1.0, 1 / view.dt_s)
        return headroom(rating_va, max(p_w + room_w, 0.03 * rating_va))


def _utilisation(q_var: float, q_max_var: float) -> float:
    return clip(q_var / q_max_var, -1.0, 1.0) if q_max_var > 0 else 0.0
