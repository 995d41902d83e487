"""Runs the configured law, and the local curve when that law fails or cannot control."""

from collections.abc import Callable
from math import isfinite
from typing import Any

from msgspec import Raw, structs

from controller.containment import ANY_FAILURE, described, encode_plainly, plain_text
from controller.laws import Law, NodeContext, Proposal, View
from controller.laws.registry import LawChoice
from controller.laws.volt_var import VoltVar, VoltVarSettings
from controller.node.modes import Situation
from controller.peers import Outbox
from controller.safety import is_finite
from controller.saved_state import saved_as
from protocols.device import RELEASED, Setpoint

_SITUATIONS = {situation.value: situation for situation in Situation}  # quicker than the call


@saved_as(
    "supervisor",
    outbox="_outbox",
    law="_law",
    curve="_curve",
    fallback="_fallback",
    has_controlled="_has_controlled",
    trusted_from_s="_trusted_from_s",
    failure="_failure",
    situation="_situation",
    asked="_asked",
    body="_body",
    alarms="_alarms",
)
class LawSupervisor:
    """Nothing that a law does, from raising to returning NaN, gets out of here as an error."""

    def __init__(
        self,
        choice: LawChoice,
        context: NodeContext,
        fallback: VoltVarSettings | None,
        boot: str,
        probation_s: float,
    ) -> None:
        self._choice = choice
        self._context = context
        self._outbox = Outbox(choice.kind, boot)
        self._probation_s = probation_s
        self._law: Law[Any] | None = None
        self._curve = VoltVar(fallback or VoltVarSettings(), context)
        self._has_own_curve = fallback is not None
        self._fallback: Law[Any] = self._curve
        self._has_controlled = False
        self._trusted_from_s: float | None = None
        self._failure: str | None = None
        # The last step's outcome, for `repeat`.
        self._situation = Situation.LAW_UNABLE.value
        self._asked = Proposal(None)
        self._body: bytes | None = None
        self._alarms: dict[str, str] = {}

    @property
    def finds_reading_stuck_low(self) -> bool:
        return self._asked.stuck_low

    def propose(
        self, view: View, alarms: dict[str, str]
    ) -> tuple[Situation, Proposal, bytes | None]:
        """The law's situation, its proposal, and its sealed message."""
        try:
            proposal = _checked(self.running_law().step, view)
            self._body = None if proposal.message is None else encode_plainly(proposal.message)
            self._alarms = {}
            for name, why in proposal.alarms.items() if proposal.alarms else ():
                self._alarms[plain_text(name)] = plain_text(why)
        except ANY_FAILURE as error:
            self._law = None  # its state may be what is wrong
            self._failure = f"the law failed: {described(error)}"
            proposal, self._body, self._alarms = Proposal(None, reason=self._failure), None, {}
        self._situation = str(self._judge(proposal, view.now_s))
        stuck_low = proposal.stuck_low is True
        self._asked = Proposal(proposal.setpoint, None, proposal.reason, None, stuck_low)
        if self._failure:
            self._alarms["law-failed"] = self._failure
        return self.repeat(alarms)

    def repeat(self, alarms: dict[str, str]) -> tuple[Situation, Proposal, bytes | None]:
        """The last outcome again, so that a law that waits for a new reading is still heard."""
        alarms |= self._alarms
        peer = None if self._body is None else self._outbox.seal(Raw(self._body))
        return _SITUATIONS[self._situation], self._asked, peer

    def fall_back(self, view: View) -> Setpoint:
        try:
            return _checked(self._fallback.step, view).setpoint or RELEASED
        except ANY_FAILURE:
            return self._curve.step(view).setpoint or RELEASED

    def running_law(self) -> Law[Any]:
        if self._law is None:
            self._law = self._choice.law(self._choice.settings, self._context)
            if not self._has_own_curve:
                self._fallback = self._law.fallback() or self._curve
        return self._law

    def _judge(self, proposal: Proposal, now_s: float) -> Situation:
        """After a failure, a law must work for the probation time before it regains control."""
        if proposal.setpoint is None:
            if self._has_controlled or self._failure:
                self._trusted_from_s = now_s + self._probation_s
            return Situation.LAW_UNABLE
        if self._trusted_from_s is not None and now_s < self._trusted_from_s:
            return Situation.LAW_RECOVERING
        self._has_controlled, self._trusted_from_s, self._failure = True, None, None
        return Situation.LAW_ABLE


def _checked(step: Callable[[View], Proposal], view: View) -> Proposal:
    proposal = step(view)
    if not isinstance(proposal, Proposal):
        raise TypeError("step() must return a Proposal")
    setpoint = proposal.setpoint
    if setpoint is not None:
        if not isinstance(setpoint, Setpoint):
            raise TypeError("a Proposal's setpoint must be a Setpoint, or None")
        for value in structs.astuple(setpoint):
            if value is not None and not (type(value) is float and isfinite(value)):
                setpoint = _plain_setpoint(setpoint)
                break
    if setpoint is proposal.setpoint and type(proposal.reason) is str and not proposal.reason:
        return proposal
    return structs.replace(proposal, setpoint=setpoint, reason=plain_text(proposal.reason or ""))


def _plain_setpoint(setpoint: Setpoint) -> Setpoint:
    plain = Setpoint(*map(_plain_number, structs.astuple(setpoint)))
    if not is_finite(plain):
        raise ValueError("it returned a setpoint that is not a finite number")
    return plain


def _plain_number(value: Any) -> float | None:
    """A numpy float or a Decimal would pass the gate, and then fail to encode as JSON."""
    if isinstance(value, str | bytes | bool | complex):
        raise TypeError(f"it returned a setpoint that is a {type(value).__name__}, not a number")
    return None if value is None else float(value)
