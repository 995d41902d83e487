"""The command line. Each module in `voltmesh.commands` has one function, `command`."""

import importlib
import os
import pkgutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from voltmesh import commands
from voltmesh.shadowing import shadowing_file

if TYPE_CHECKING:
    import typer

_EXTRA_OF_MODULE = dict.fromkeys(
    (
        *("amqtt", "cryptography", "dateutil", "highspy", "numpy", "piqp", "plotly"),
        *("openpyxl", "power_grid_model", "scipy"),
    ),
    "sim",
) | {"dask": "cluster", "distributed": "cluster", "opendssdirect": "opendss"}


def _show_version(asked: bool) -> None:
    if asked:
        from controller import VERSION

        print(f"voltmesh {VERSION}")
        sys.exit()


def build_app(arguments: list[str]) -> "typer.Typer":
    """Only the command that is asked for is imported, which keeps the start quick."""
    import typer

    def about(
        _version: bool = typer.Option(
            False, "--version", callback=_show_version, is_eager=True, help="Show the version."
        ),
    ) -> None:
        """Hold a feeder's voltage with inverters that coordinate. Start with: voltmesh demo"""

    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(about)
    names = [found.name for found in pkgutil.iter_modules(commands.__path__)]
    for name in arguments[:1] if arguments[:1] and arguments[0] in names else names:
        app.command(name)(importlib.import_module(f"{commands.__name__}.{name}").command)
    return app


def _dispatch(arguments: list[str]) -> None:
    """`run FILE...` needs no parser, and typer would add a third to the daemon's memory."""
    files = arguments[1:]
    if arguments[:1] == ["run"] and files and not any(name.startswith("-") for name in files):
        from controller.daemon.launch import run_nodes

        run_nodes([Path(name) for name in files])
    else:
        build_app(arguments)(prog_name="voltmesh")


def main() -> None:
    if found := shadowing_file():
        sys.exit(
            f"{found} hides voltmesh's own package '{found.stem}'; "
            "rename it, or run voltmesh with its folder off the Python path"
        )
    from protocols.errors import InputError, VoltmeshError

    # The matrices are small: BLAS threads only fight the daemons for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        _dispatch(sys.argv[1:])
    except VoltmeshError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        sys.exit(f"{error.filename or 'voltmesh'}: {error.strerror or error}")
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        sys.exit(
            f"this needs voltmesh[{extra}] ({error.name} is missing). "
            f"In the voltmesh folder, run: pip install '.[{extra}]'"
        )
