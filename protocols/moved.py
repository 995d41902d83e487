"""The module paths and class names of earlier releases, which keep importing."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MODULES = {
    "controller.commands": "controller.node.commands",
    "controller.coordinator_daemon": "controller.daemon.coordinator",
    "controller.cycle": "controller.node.cycle",
    "controller.following": "controller.node.tracking",
    "controller.home_assistant": "controller.daemon.home_assistant",
    "controller.http": "controller.daemon.http",
    "controller.launch": "controller.daemon.launch",
    "controller.laws.coordination": "controller.laws.base",
    "controller.laws.schedule.complementarity": "controller.laws.schedule.solver.complementarity",
    "controller.laws.schedule.describe": "controller.laws.schedule.planner.describe",
    "controller.laws.schedule.forecast": "controller.laws.schedule.planner.forecast",
    "controller.laws.schedule.market": "controller.laws.schedule.solver.market",
    "controller.laws.schedule.model": "controller.laws.schedule.solver.model",
    "controller.laws.schedule.outcomes": "controller.laws.schedule.planner.outcomes",
    "controller.laws.schedule.planning": "controller.laws.schedule.planner.planning",
    "controller.laws.schedule.program": "controller.laws.schedule.solver.program",
    "controller.laws.schedule.solving": "controller.laws.schedule.solver.solving",
    "controller.laws.schedule.tree": "controller.laws.schedule.planner.tree",
    "controller.modes": "controller.node.modes",
    "controller.readings": "controller.node.readings",
    "controller.scaling": "controller.node.scaling",
    "controller.service": "controller.daemon.service",
    "controller.station": "controller.daemon.mqtt",
    "controller.status": "controller.daemon.status",
    "controller.steering": "controller.node.supervisor",
    "controller.ticker": "controller.daemon.ticker",
    "protocols.modbus.arrears": "protocols.modbus.late_replies",
    "simulator.grid.holding": "simulator.grid.voltage_control",
    "simulator.schedule_study": "simulator.schedule",
    "voltmesh.charts": "voltmesh.reports.charts",
    "voltmesh.demo.crew": "voltmesh.demo.processes",
    "voltmesh.replay_report": "voltmesh.reports.replay",
    "voltmesh.schedule_report": "voltmesh.reports.schedule",
    "voltmesh.study.answers": "voltmesh.study.verdicts",
    "voltmesh.study.conduct": "voltmesh.study.runner",
    "voltmesh.summary": "voltmesh.reports.summary",
}
# By old module. A class that was renamed in a module that stayed has its old name beside it.
CLASSES = {
    "controller.commands": {"CommandDesk": "CommandHandler"},
    "controller.following": {"Following": "SetpointTracker"},
    "controller.station": {"Station": "MqttSession"},
    "controller.steering": {"Steering": "LawSupervisor"},
    "protocols.modbus.arrears": {"Arrears": "LateReplies"},
    "simulator.grid.holding": {"Holding": "VoltageControl"},
    "voltmesh.demo.crew": {"Crew": "DemoProcesses"},
    "voltmesh.study.conduct": {"Means": "RunOptions"},
}


class _Importer:
    """An old path gives the very module that the new one gives."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MODULES else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        old_path = placeholder.__name__
        module = sys.modules[old_path] = importlib.import_module(MODULES[old_path])
        for old_name, name in CLASSES.get(old_path, {}).items():
            setattr(module, old_name, getattr(module, name))


def keep_old_paths() -> None:
    # First, so that a file left over from an older installation cannot take the old path.
    if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Importer())
