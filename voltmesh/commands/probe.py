"""`voltmesh probe`: what a device is, and what it offers."""

import asyncio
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
        int | None, typer.Option(min=0, max=255, help="Default: the profile's usual id, or 1.")
    ] = None,
    profile: Annotated[str, typer.Option(help="A built-in name, or a file.")] = "sunspec",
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
) -> None:
    """Identify and read a device, and suggest a node file. Writes nothing."""
    import msgspec

    from protocols.modbus.config import DeviceConfig
    from protocols.modbus.profile import load_profile
    from voltmesh.commissioning.survey import describe, survey

    try:
        usual_units = load_profile(profile).usual_units or (1,)
        config = DeviceConfig(
            url,
            usual_units[0] if unit is None else unit,
            profile,
            timeout_s=timeout,
            sunspec_base=base,
            sunspec_device=device,
        )
    except FieldError as error:
        option = _OPTION_OF_KEY[str(error.at[0])] if error.at else "--profile"
        raise InputError(f"{option}: {error}") from None
    found = asyncio.run(survey(config))
    print(msgspec.json.encode(found).decode() if as_json else describe(found).rstrip())
