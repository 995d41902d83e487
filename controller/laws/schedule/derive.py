"""The plan is made before anything runs, so a coordinator that restarts finds the same one."""

from controller.laws import Derived, Feeder, Section
from controller.laws.schedule.planner.describe import describe
from controller.laws.schedule.planner.planning import Planner
from controller.laws.schedule.settings import SchedulePlan
from controller.laws.schedule.solver.market import Market
from controller.laws.schedule.system import CoordinatorSettings
from controller.safety import clip


def derive(settings: SchedulePlan, feeder: Feeder) -> Derived:
    description = describe(settings, feeder)
    system = description.system
    market = Market(system, feeder.voltage_band_pu)
    base_kw = tuple(
        {
            unit.name: clip(round(p_kw, 6) + 0.0, unit.p_min_kw, unit.p_max_kw)
            for unit, p_kw in zip(market.units, period.dispatch.base_kw.tolist(), strict=True)
        }
        for period in Planner(market, settings, feeder.seed).plan(settings.plan)
    )
    meters = {n.name: n.bus for n in feeder.nodes if n.is_meter and n.bus in market.bus_index}
    coordinator = CoordinatorSettings(
        issued_s=feeder.epoch_s,
        start_time_s=description.start_time_s,
        delay_s=description.delay_s,
        centralised=settings.plan == "centralised",
        meters=meters,
        base_kw=base_kw,
        system=system,
    )
    names = [*(unit.name for unit in system.units), *meters]
    return Derived(dict.fromkeys(names, Section()), coordinator)
