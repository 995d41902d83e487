from typing import Annotated

from msgspec import Meta, Struct

from controller.laws import CoordinatorLaw, Derived, Law, Orders, Proposal, Section, Setpoint


class Voltage(Struct):
    voltage_pu: Annotated[float, Meta(ge=0.5, le=1.5)]


class Share(Struct):
    absorb: Annotated[float, Meta(ge=0, le=1)]


class Operator(CoordinatorLaw):
    Message = Share

    def step(self, view):
        if not view.inbox:
            return Orders()
        worst_pu = max(heard.body.voltage_pu for heard in view.inbox.values())
        absorb = min(max(5 * (worst_pu - 1.02), 0.0), 1.0)
        return Orders(broadcast=Share(absorb), report={"worst_pu": worst_pu})


class Follow(Law):
    Message = Voltage
    Coordinator = Operator

    @classmethod
    def derive(cls, settings, feeder):
        return Derived({node.name: settings for node in feeder.nodes}, coordinator=Section())

    def step(self, view):
        message, heard = Voltage(view.voltage_pu), view.inbox.get("coordinator")
        if heard is None:
            return Proposal(None, message, "the coordinator is not heard")
        return Proposal(Setpoint(q_var=-heard.body.absorb * view.envelope.rating_va), message)
