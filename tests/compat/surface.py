"""What a program can depend on, read from the voltmesh that is on the path."""

import ast
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import typer

PACKAGES = ("controller", "firmware_configs", "protocols", "simulator", "voltmesh")
PUBLIC_MODULES = (
    *("controller.laws", "controller.laws.feeder", "protocols.errors", "simulator.bench"),
    *("simulator.devices.server", "simulator.grid.load", "simulator.scenario", "simulator.series"),
)


def commands():
    """Each command's options, and its arguments in order."""
    from voltmesh.cli import build_app

    group = typer.main.get_command(build_app([]))
    return {
        name: {
            "options": sorted(
                flag
                for each in command.params
                if each.param_type_name == "option"
                for flag in (*each.opts, *each.secondary_opts)
            ),
            "arguments": [
                {"name": each.name, "required": each.required}
                for each in command.params
                if each.param_type_name == "argument"
            ],
            "required": sorted(each.name for each in command.params if each.required),
        }
        for name, command in {"": group, **group.commands}.items()
    }


def modules():
    """The names without an underscore that each module defines or exports."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        inside = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for name in [package.__name__, *(each.name for each in inside)]:
            if not name.rpartition(".")[2].startswith("_"):
                found[name] = " ".join(_own_names(importlib.import_module(name)))
    return found


def _own_names(module):
    names = set(getattr(module, "__all__", ()))
    for statement in ast.parse(Path(module.__file__).read_text()).body:
        match statement:
            case ast.ClassDef(name=name) | ast.FunctionDef(name=name):
                names.add(name)
            case ast.AsyncFunctionDef(name=name) | ast.AnnAssign(target=ast.Name(id=name)):
                names.add(name)
            case ast.Assign(targets=[ast.Name(id=name)]):
                names.add(name)
    return sorted(name for name in names if not name.startswith("_"))


def signatures():
    """Of the public API's functions, classes and methods."""
    found = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in getattr(module, "__all__", None) or _own_names(module):
            thing = getattr(module, name)
            own = vars(thing) if inspect.isclass(thing) else ()
            members = {f".{each}": getattr(thing, each) for each in own if each[0] != "_"}
            for suffix, member in {"": thing, **members}.items():
                if (listed := parameters(member)) is not None:
                    found[f"{module.__name__}:{name}{suffix}"] = listed
    return found


def parameters(function):
    """As in `a b= *c`: `=` marks a default, and `*` a parameter that must be named."""
    try:
        listed = inspect.signature(function).parameters.values()
    except NameError:  # a struct with an annotation that is imported only for the type checker
        required = len(function.__struct_fields__) - len(function.__struct_defaults__)
        return " ".join(
            name + "=" * (at >= required) for at, name in enumerate(function.__struct_fields__)
        )
    except (TypeError, ValueError):
        return None
    return " ".join(
        "*" * (each.kind is each.KEYWORD_ONLY)
        + each.name
        + "=" * (each.default is not each.empty or each.kind.name.startswith("VAR"))
        for each in listed
    )


def key_paths(value, prefix=""):
    """Every key of a JSON document, as in `runs[].law`."""
    if isinstance(value, list):
        return set().union(*(key_paths(item, f"{prefix}[]") for item in value))
    if not isinstance(value, dict):
        return set()
    paths = {f"{prefix}.{key}".lstrip("."): item for key, item in value.items()}
    return set(paths).union(*(key_paths(item, path) for path, item in paths.items()))


def served(route, body):
    """The keys of a JSON answer, or the names of the metrics."""

    if route == "/metrics":
        return set(re.findall(r"^# TYPE (\S+)", body, re.MULTILINE))
    return key_paths(json.loads(body)) if route in ("/healthz", "/status") else set()
