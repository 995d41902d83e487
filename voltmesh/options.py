"""Arguments that several commands share."""

from typing import Annotated

import typer

from protocols.errors import FieldError, InputError
from protocols.mqtt.config import MqttConfig

Scenario = Annotated[str, typer.Argument(help="A scenario file, or the name of a built-in one.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Law = Annotated[str | None, typer.Option("--law", help="Use this law instead of the scenario's.")]
Seed = Annotated[int | None, typer.Option("--seed", min=0, help="Default: the scenario's.")]

PLANT_HOST, PLANT_PORT = "127.0.0.1", 5020
Host = Annotated[str, typer.Option("--host", help="Listen here; 0.0.0.0 opens it to the LAN.")]


def _positive_seconds(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--duration: {seconds:g} is no length of time; give seconds above 0")
    return seconds


Duration = Annotated[
    float | None,
    typer.Option("--duration", callback=_positive_seconds, help="Stop after this many seconds."),
]

MqttUrl = Annotated[str, typer.Option("--mqtt", help="mqtt://HOST:PORT or mqtts://HOST:PORT")]
Username = Annotated[str | None, typer.Option("--username", help="The broker account.")]
PasswordFile = Annotated[str | None, typer.Option("--password-file", help="Holds its password.")]
PasswordEnv = Annotated[
    str | None, typer.Option("--password-env", help="The variable that holds its password.")
]
CaFile = Annotated[str | None, typer.Option("--ca-file", help="The site's CA certificate.")]
CertFile = Annotated[str | None, typer.Option("--cert-file", help="A client certificate.")]
KeyFile = Annotated[str | None, typer.Option("--key-file", help="That certificate's key.")]


def mqtt_config(url: str, *credentials: str | None) -> MqttConfig:
    """`credentials` are the options above, from `Username` to `KeyFile`, in that order."""
    try:
        config = MqttConfig(url, *credentials)  # type: ignore[arg-type]
        config.password()
        config.tls_context()
    except FieldError as error:
        key = str(error.at[0]) if error.at else "username"
        raise InputError(
            f"--{'mqtt' if key == 'url' else key.replace('_', '-')}: {error}"
        ) from None
    return config
