"""Inverters whose registers give no rating. Their node files have to carry the scenario's."""

from protocols.modbus.config import DeviceConfig
from protocols.modbus.profile import DEFAULT_PROFILE, load_profile
from simulator.scenario.file import Inverter, ScenarioFile


def lacks_rating(inverter: Inverter, file: ScenarioFile) -> bool:
    """Whether its node would have a control, but no rating with which to use it."""
    sections = (section for section in (file.node, inverter.node) if section)
    if any(section.limits and section.limits.rating_kva for section in sections):
        return False
    names = {inverter.profile}
    if isinstance(inverter.device, DeviceConfig):
        names.add(inverter.device.profile)
    return any(
        profile.controls
        and profile.sunspec is None
        and profile.ratings.keys().isdisjoint(("rating_va", "p_max_w"))
        for profile in (load_profile(name or DEFAULT_PROFILE) for name in names)
    )
