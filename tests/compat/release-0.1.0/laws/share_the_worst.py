"""A law of your own: everyone helps the neighbour whose voltage is highest."""

from typing import Annotated

from msgspec import Meta, Struct

from controller.laws import Derived, Feeder, Law, Proposal, Section, Setpoint, View


class Settings(Section, frozen=True):
    neighbours: tuple[str, ...] = ()
    gain: Annotated[float, Meta(gt=0)] = 5.0  # ratings of Q per second, for 1 p.u. of excess


class Voltage(Struct):
    voltage_pu: Annotated[float, Meta(ge=0.5, le=1.5)]  # a wilder message is dropped


class ShareTheWorst(Law[Settings]):
    Settings = Settings
    Message = Voltage

    @classmethod
    def derive(cls, settings: Settings, feeder: Feeder) -> Derived:
        names = [node.name for node in feeder.nodes]
        others = {name: tuple(other for other in names if other != name) for name in names}
        return Derived({name: Settings(others[name], settings.gain) for name in names})

    @classmethod
    def neighbours(cls, settings: Settings) -> tuple[str, ...]:
        return settings.neighbours

    def step(self, view: View) -> Proposal:
        message = Voltage(view.voltage_pu)
        if not view.inbox:
            return Proposal(None, message, "no neighbour is heard")
        worst_pu = max(view.voltage_pu, *(heard.body.voltage_pu for heard in view.inbox.values()))
        excess_pu = worst_pu - self.context.voltage_band_pu[1]
        change_var = self.settings.gain * excess_pu * view.envelope.rating_va * view.dt_s
        q_var = min((view.setpoint.q_var or 0.0) - change_var, 0.0)
        return Proposal(Setpoint(q_var=q_var), message)
