import asyncio
import logging
import math
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from protocols.address import parse_host_port
from protocols.errors import FieldError, InputError, VoltmeshError
from voltmesh import options


def command(
    scenario: options.Scenario = "passing-cloud",
    mqtt: Annotated[str | None, typer.Option(help="A broker's URL. Default: its own.")] = None,
    duration: options.Duration = None,
    json: options.Json = False,
    law: options.Law = None,
    seed: options.Seed = None,
    host: options.Host = options.PLANT_HOST,
    port: Annotated[int | None, typer.Option(help="The plant's first. Default: free.")] = None,
    listen: Annotated[str, typer.Option(help="HOST:PORT of the live page.")] = "127.0.0.1:0",
    out: Annotated[Path | None, typer.Option(help="Keep the node files and logs here.")] = None,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    password_env: options.PasswordEnv = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
) -> None:
    """Run a scenario as real processes: broker, plant, daemons and the live page."""
    from voltmesh.demo.run import Demo, DemoOptions
    from voltmesh.reports.summary import print_json, print_summary
    from voltmesh.study.tuning.named import load_under

    credentials = (username, password_file, password_env, ca_file, cert_file, key_file)
    broker = None if mqtt is None else options.mqtt_config(mqtt, *credentials)
    try:
        page = parse_host_port(listen)
    except FieldError as error:
        raise InputError(f"--listen: {error}") from None
    loaded = load_under(scenario, law, seed)
    is_watched = sys.stdout.isatty() and sys.stderr.isatty() and not json
    duration_s = duration or (math.inf if is_watched else loaded.duration_s)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)
    logging.getLogger("protocols.mqtt").setLevel(logging.ERROR)  # the table shows a lost broker
    with tempfile.TemporaryDirectory(prefix="voltmesh-demo-") as scratch:
        venue = DemoOptions(
            folder=out or Path(scratch), mqtt=broker, host=host, port=port, listen=page
        )
        summary = asyncio.run(Demo(loaded, venue).run(duration_s))
    if summary is None:
        raise VoltmeshError("stopped before the plant had started")
    (print_json if json else print_summary)(summary)
