"""What a scenario asks of its coordinator: a standby, a SunSpec port, and operators' limits."""

from dataclasses import replace
from typing import Any

import msgspec
from msgspec import structs

from controller.config import CoordinatorConfig
from controller.coordinator.limits import name_of
from controller.operator_settings import check_limits
from protocols.errors import FieldError
from protocols.files.document import Document
from protocols.mqtt.limits import Quantity
from protocols.mqtt.topics import STANDBY
from simulator.plant.events import OperatorLimit
from simulator.scenario.load import Scenario

_PORTS = ("http", "sunspec")
_NO_COORDINATOR = "this law has no coordinator; feedback-opf has one"


def coordinator_files(
    scenario: Scenario, keys: dict[str, Any], law: dict[str, Any], is_real: bool
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The coordinator's whole file, and the standby's.

    A simulated site takes commands, for its scheduled limits. Its standby opens no port, because
    it runs on the same machine as the first coordinator.
    """
    file = scenario.file
    added: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(file.coordinator or {}))
    if file.sunspec:
        added["sunspec"] = msgspec.json.decode(msgspec.json.encode(file.sunspec))
    if not is_real and any(isinstance(event, OperatorLimit) for event in file.events):
        added["commands"] = True
    if added or file.standby:
        document = Document({**keys, **added, "law": law}, scenario.document.path)
        check_coordination(scenario, document.convert(CoordinatorConfig))
    second = {key: value for key, value in added.items() if is_real or key not in _PORTS}
    return {**keys, **added, "law": law}, {**keys, **second, "law": law} if file.standby else None


def as_simulated(scenario: Scenario) -> Scenario:
    """A law without a coordinator is a baseline, unless it is the scenario's own law.

    It shows what happens if nobody follows the operator.
    """
    if scenario.law.law.Coordinator is not None or scenario.law_at == ("law",):
        return scenario
    events = tuple(each for each in scenario.file.events if not isinstance(each, OperatorLimit))
    file = structs.replace(
        scenario.file, coordinator=None, standby=False, sunspec=None, events=events
    )
    return replace(scenario, file=file)


def check_coordination(scenario: Scenario, config: CoordinatorConfig | None) -> None:
    """Refuse what the law would ignore."""
    file, document = scenario.file, scenario.document

    def refusal_of(quantity: Quantity) -> str | None:
        reason = config.limit_refusal(quantity) if config else _NO_COORDINATOR
        law = scenario.law.kind
        return reason and f"{law} cannot follow {name_of(quantity)}: {reason}"

    if file.standby and (reason := config.standby_refusal() if config else _NO_COORDINATOR):
        raise document.error(("standby",), reason)
    if file.standby and any(node.name.lower() == STANDBY for node in scenario.nodes):
        raise document.error(("standby",), f"a node has the name '{STANDBY}'; rename that node")
    if file.sunspec and config is None:
        raise document.error(("sunspec",), _NO_COORDINATOR)
    own = file.coordinator
    try:
        check_limits(own and own.default_limits, file.sunspec or (own and own.sunspec), refusal_of)
    except FieldError as error:
        is_top_level = error.at[0] == "sunspec" and file.sunspec
        raise document.error(
            error.at if is_top_level else ("coordinator", *error.at), str(error)
        ) from None
    for index, event in enumerate(file.events):
        if isinstance(event, OperatorLimit):
            for quantity in event.as_command("check").values():
                if reason := refusal_of(quantity):
                    raise document.error(("events", index), reason)
