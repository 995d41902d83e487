"""Which law a replay runs.

The module that a recording names is imported only if it looks like a law. That prevents a mistake
and is no safeguard: any module on the path can be written to look like one.
"""

import ast
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path

from controller.config import NodeConfig
from controller.laws.registry import KINDS, node_settings, read_law
from controller.recording.lines import Header
from protocols.errors import InputError
from protocols.files.document import Document

_LAWS = "controller.laws"


def recorded_kind(header: Header) -> str:
    law = header.config.get("law")
    return str(law.get("kind") if isinstance(law, dict) else law)


def recorded_config(header: Header, path: Path, named: str | None) -> NodeConfig:
    """`named` is the law that the user asked for. Another than the recorded one has its defaults.

    Nothing that the recorded node file refers to is opened: no profile and no password.
    """
    kind = recorded_kind(header)
    if named is None and kind not in KINDS and not _is_law(kind):
        raise InputError(
            f"{path}: it was recorded with the law {kind!r}, which is not found as one. "
            "Put its folder on PYTHONPATH; if it is there and you trust it, name it with --law"
        )
    if named not in (None, kind):
        try:
            read_law(Document({"law": named}, Path("--law")), node_settings)
        except InputError as error:
            cure = "\nTo give a law settings, write a node file and use --config"
            raise InputError(f"{error}{cure * ('is missing' in str(error))}") from None
    document = Document(header.config | ({} if named in (None, kind) else {"law": named}), path)
    config = document.convert(NodeConfig)
    read_law(document, node_settings)
    return config


def _is_law(kind: str) -> bool:
    """Judged by its source, since an import runs it: it defines the class, and uses ours."""
    module, _, name = kind.partition(":")
    try:
        spec = _find_without_import(module)
        tree = ast.parse(Path(spec.origin).read_bytes()) if spec and spec.origin else None
    except (OSError, ImportError, SyntaxError, ValueError):
        return False
    nodes = list(ast.walk(tree)) if tree else []
    imported = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    defines = any(isinstance(node, ast.ClassDef) and node.name == name for node in nodes)
    return defines and any(f"{each}.".startswith(f"{_LAWS}.") for each in imported)


def _find_without_import(module: str) -> ModuleSpec | None:
    package, *parts = module.split(".")
    spec = find_spec(package)
    for part in parts:
        folders = list(spec.submodule_search_locations or ()) if spec else []
        spec = PathFinder.find_spec(part, folders)
    return spec
