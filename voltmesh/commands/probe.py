"""`voltmesh probe`: what a device is, and what it offers."""

import asyncio
import sys
from pathlib import Path
from typing import Annotated

import typer

from protocols.errors import FieldError, InputError
from voltmesh import options

_OPTION_OF_KEY = {"url": "URL", "unit": "--unit"}


def command(
    url: Annotated[
        str, typer.Argument(help="tcp://HOST:502, rtu:///dev/ttyUSB0?baud=9600 or rtu+tcp://HOST")
    ],
    unit: Annotated[
        int | None, typer.Option(min=0, max=255, help="Default: the usual ids.")
    ] = None,
    profile: Annotated[
        str | None, typer.Option(help="A built-in name, or a file. Default: recognise the device.")
    ] = None,
    base: Annotated[
        int | None, typer.Option(min=0, max=65_000, help="Where the SunSpec marker is.")
    ] = None,
    device: Annotated[
        int | None, typer.Option(min=1, max=100, help="Which device of the SunSpec chain.")
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(min=0.01, max=60, help="Seconds to wait for each reply."),
    ] = None,
    as_json: options.Json = False,
    save: Annotated[
        Path | None, typer.Option(help="Save its register image, without serial numbers.")
    ] = None,
) -> None:
    """Identify and read a device, and suggest a node file. Writes nothing to the device."""
    import msgspec

    from protocols.modbus.config import DeviceConfig
    from protocols.modbus.profile import DEFAULT_PROFILE, load_profile
    from voltmesh.commissioning.recognise import survey_unknown
    from voltmesh.commissioning.survey import describe, survey

    if save is not None:
        _check_target(save)
    try:
        usual_units = load_profile(profile or DEFAULT_PROFILE).usual_units or (1,)
        config = DeviceConfig(
            url,
            usual_units[0] if unit is None else unit,
            profile or DEFAULT_PROFILE,
            timeout_s=timeout,
            sunspec_base=base,
            sunspec_device=device,
        )
    except FieldError as error:
        option = _OPTION_OF_KEY[str(error.at[0])] if error.at else "--profile"
        raise InputError(f"{option}: {error}") from None
    if profile is None and base is None and device is None:
        found = asyncio.run(survey_unknown(config, unit, save, _tell))
    else:
        found = asyncio.run(survey(config, save))
    if save is not None:
        _tell(f"Saved {save}. Serve it with: voltmesh plant {save}")
    print(msgspec.json.encode(found).decode() if as_json else describe(found).rstrip())


def _tell(line: str) -> None:
    print(line, file=sys.stderr)


def _check_target(path: Path) -> None:
    """Only an earlier image is overwritten."""
    from protocols.modbus.image import is_image_file

    if not path.parent.is_dir():
        raise InputError(f"--save: the folder {path.parent} does not exist")
    if path.exists() and (path.is_dir() or path.stat().st_size) and not is_image_file(path):
        raise InputError(f"--save: {path} exists and is no register image; choose another name")
