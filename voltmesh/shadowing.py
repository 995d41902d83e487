"""voltmesh's other packages have common names, which a user's own file can hide."""

from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("controller", "firmware_configs", "protocols", "simulator")


def shadowing_file() -> Path | None:
    """The file or folder that Python would import in place of one of ours. Nothing is run."""
    home = Path(__file__).resolve().parent.parent
    for name in _PACKAGES:
        spec = find_spec(name)
        if spec is not None and spec.origin is not None:
            found = Path(spec.origin).resolve()
            if found != home / name / "__init__.py":
                return found.parent if found.name == "__init__.py" else found
    return None
