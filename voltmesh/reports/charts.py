"""The chart library of the live page and the reports."""

from importlib.util import find_spec
from pathlib import Path

from protocols.errors import VoltmeshError


def plotly_js_path() -> Path:
    """plotly.js as the plotly package ships it. Importing that package would only cost memory."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        # The command line turns this into the line that installs the extra.
        raise ModuleNotFoundError("No module named 'plotly'", name="plotly")
    path = Path(spec.origin).parent / "package_data" / "plotly.min.js"
    if not path.is_file():
        raise VoltmeshError(f"{path} is missing; reinstall plotly with pip")
    return path
