"""JSON Schemas, made from the same types that read the files and the messages."""

import json
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec

from controller import laws
from controller.config import CoordinatorConfig, NodeConfig
from controller.laws import registry
from protocols.modbus.profile import Profile
from protocols.mqtt import feeder, limits, messages

Schema = dict[str, Any]

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_OWN_LAW = {"type": "string", "pattern": r"^\w+(\.\w+)*:\w+$"}
_LAW = {"$ref": "#/$defs/law"}


def text(name: str) -> str:
    schema = {"$schema": _DIALECT, **BUILDERS[name](), "title": f"voltmesh {name}"}
    return json.dumps(schema, indent=1) + "\n"


def built_in_laws() -> dict[str, type[laws.Law[Any]]]:
    present = {module.name.replace("_", "-") for module in pkgutil.iter_modules(laws.__path__)}
    return {kind: registry.find_law(kind) for kind in registry.KINDS if kind in present}


def _generate(root: type, others: dict[str, Any]) -> tuple[Schema, dict[str, Schema]]:
    """The root's schema, and those of `others`, whose definitions it holds."""
    (top, *rest), definitions = msgspec.json.schema_components([root, *others.values()])
    schema = definitions.pop(_defined_as(top))
    return schema | {"$defs": definitions}, dict(zip(others, rest, strict=True))


def _defined_as(reference: Schema) -> str:
    return str(reference["$ref"].rpartition("/")[2])


def _when(key: str, value: str, then: Schema) -> Schema:
    return {"if": {"properties": {key: {"const": value}}, "required": [key]}, "then": then}


def _message(root: type) -> Schema:
    return _generate(root, {})[0]


def _peer() -> Schema:
    """`body` is checked for the built-in laws, as a node's message or the coordinator's."""
    bodies = {}
    for kind, law in built_in_laws().items():
        for half in (law, law.Coordinator):
            if half is not None and half.Message is not None:
                bodies[f"{kind} {half.__name__}"] = half.Message
    schema, made = _generate(messages.Peer, bodies)
    by_kind: dict[str, list[Schema]] = {}
    for name, body in made.items():
        by_kind.setdefault(name.split()[0], []).append(body)
    schema["allOf"] = [
        _when("law", kind, {"properties": {"body": {"anyOf": choices}}})
        for kind, choices in by_kind.items()
    ]
    return schema


def _file(root: type, settings: dict[str, Any]) -> Schema:
    """`settings` are the types under `law:`, by kind."""
    schema, made = _generate(root, settings)
    definitions = schema["$defs"]
    for each in (schema["properties"], definitions):
        _allow_numbers_as_text(each)
    if not settings:
        return schema
    cases = []
    for kind, reference in made.items():
        own = definitions[_defined_as(reference)]
        with_kind = own | {"properties": {"kind": {}, **own["properties"]}}
        cases.append(_when("kind", kind, with_kind))
    kinds = {"anyOf": [{"enum": list(settings)}, _OWN_LAW]}
    mapping = {"type": "object", "required": ["kind"], "properties": {"kind": kinds}}
    definitions["law"] = {
        "if": {"type": "object"},
        "then": mapping | {"allOf": cases},
        "else": kinds,
    }
    schema["properties"]["law"] = _LAW
    return schema


def _allow_numbers_as_text(schema: Any) -> None:
    """A file may say `bus: 18` for the name "18"."""
    if isinstance(schema, dict) and schema.get("type") == "string":
        schema["type"] = ["string", "number"]
    elif isinstance(schema, dict | list):
        for part in schema.values() if isinstance(schema, dict) else schema:
            _allow_numbers_as_text(part)


def _node() -> Schema:
    return _file(NodeConfig, {kind: law.Settings for kind, law in built_in_laws().items()})


def _coordinator() -> Schema:
    halves = {kind: law.Coordinator for kind, law in built_in_laws().items()}
    return _file(CoordinatorConfig, {kind: half.Settings for kind, half in halves.items() if half})


def _scenario() -> Schema:
    from simulator.scenario.file import ScenarioFile  # needs the `sim` extra

    settings = {kind: registry.scenario_settings(law) for kind, law in built_in_laws().items()}
    schema = _file(ScenarioFile, settings)
    schema["properties"]["laws"] = {"type": "object", "additionalProperties": _LAW}
    learns = {"type": "object", "required": ["model"], "properties": {"model": {"const": "learn"}}}
    gridless = {"required": ["law"], "properties": {"law": learns, "grid": False}}
    on_a_grid: Schema = {"required": ["grid"], "properties": {}}
    for key, name in (("inverters", "Inverter"), ("meters", "Meter")):
        on_a_grid["properties"][key] = {"items": {"required": schema["$defs"][name]["required"]}}
        schema["$defs"][name]["required"] = ["name"]
    schema["oneOf"] = [on_a_grid, {"required": ["dc_grid", "converters"]}, gridless]
    return schema


BUILDERS: dict[str, Callable[[], Schema]] = {
    "node": _node,
    "coordinator": _coordinator,
    "scenario": _scenario,
    "profile": partial(_file, Profile, {}),
    "info": partial(_message, messages.Info),
    "telemetry": partial(_message, messages.Telemetry),
    "coordinator-telemetry": partial(_message, messages.CoordinatorTelemetry),
    "feeder": partial(_message, feeder.FeederMap),
    "estimate": partial(_message, feeder.FeederEstimate),
    "event": partial(_message, messages.Event),
    "peer": _peer,
    "command": partial(_message, messages.Command),
    "limit-command": partial(_message, limits.LimitCommand),
    "command-result": partial(_message, messages.CommandResult),
}
