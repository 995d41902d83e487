"""`voltmesh monitor`: the live page."""

import asyncio
import logging
import signal
from typing import TYPE_CHECKING, Annotated

import typer

from protocols.address import parse_host_port
from protocols.errors import FieldError, InputError
from protocols.mqtt.topics import check_name
from voltmesh import options

if TYPE_CHECKING:
    from voltmesh.monitor.server import Monitor


def command(
    mqtt: options.MqttUrl,
    listen: Annotated[str, typer.Option(help="HOST:PORT of the page.")] = "127.0.0.1:9481",
    site: Annotated[str | None, typer.Option(help="Default: every site that is heard.")] = None,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    password_env: options.PasswordEnv = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
) -> None:
    """Serve a live, read-only page of the fleet, with /healthz, /status and /metrics."""
    from voltmesh.monitor.server import Monitor

    broker = options.mqtt_config(
        mqtt, username, password_file, password_env, ca_file, cert_file, key_file
    )
    try:
        address = parse_host_port(listen, "--listen")
        if site is not None:
            check_name(site, "--site")
    except FieldError as error:
        raise InputError(f"{error.at[0]}: {error}") from None
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    asyncio.run(_serve(Monitor(broker, address, site=site)))


async def _serve(monitor: "Monitor") -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    await monitor.start()
    print(f"The live page is at {monitor.url}", flush=True)
    await stopping.wait()
    await monitor.stop()
