import asyncio
import secrets
import sys
from collections.abc import Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, cast

import msgspec
import typer

from protocols.errors import FieldError, InputError, VoltmeshError
from protocols.mqtt import topics
from protocols.mqtt.limits import LimitCommand
from protocols.mqtt.messages import Command, CommandResult, Delivery
from voltmesh import options

if TYPE_CHECKING:
    from protocols.mqtt.config import MqttConfig

_Order = Command | LimitCommand

_SILENCE_CAUSES = {  # by the node's retained status
    topics.ONLINE: (
        "it is online, and may still obey; check that this account may send commands, "
        "and that --timeout-s is longer than the node's period"
    ),
    topics.OFFLINE: "it is offline; start it, and send the command again",
    None: "the broker shows no such node; check the name, and that this account is the operator's",
}


class Action(StrEnum):
    SET = "set"
    RELEASE = "release"
    PAUSE = "pause"
    RESUME = "resume"
    LIMIT = "limit"


def command(
    target: Annotated[str, typer.Argument(metavar="SITE/NODE")],
    action: Action,
    mqtt: options.MqttUrl,
    p_w: Annotated[float | None, typer.Option(help="Positive flows into the grid.")] = None,
    q_var: Annotated[float | None, typer.Option(help="Positive raises the voltage.")] = None,
    voltage_v: Annotated[float | None, typer.Option(help="For a DC converter.")] = None,
    hold_s: Annotated[
        float | None, typer.Option(help="Default: 60 for set, and no end for limit.")
    ] = None,
    command_id: Annotated[str | None, typer.Option("--id", help="One id acts once.")] = None,
    timeout_s: Annotated[float, typer.Option(min=0.1, max=7200)] = 10.0,
    json: options.Json = False,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    password_env: options.PasswordEnv = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    generation_w: Annotated[
        float | None, typer.Option(help="For limit: a cap on the inverters' summed P.")
    ] = None,
    export_w: Annotated[
        float | None, typer.Option(help="For limit: a cap on the site's export.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(help="Whose limit it is. Default: operator.")
    ] = None,
) -> None:
    """Send an operator's command to a node or to SITE/coordinator, and wait for its answer."""
    broker = options.mqtt_config(
        mqtt, username, password_file, password_env, ca_file, cert_file, key_file
    )
    site, _, node = target.partition("/")
    try:
        topics.check_name(site)
        if node != topics.COORDINATOR:
            topics.check_node_name(node)
    except FieldError:
        raise InputError(f"'{target}' names no node; write SITE/NODE, as elm-street/pv18") from None
    if not timeout_s > 0:  # typer lets NaN through its range
        raise InputError("--timeout-s: give a number of seconds")
    values = {"p_w": p_w, "q_var": q_var, "voltage_v": voltage_v, "hold_s": hold_s}
    values |= {"generation_w": generation_w, "export_w": export_w}
    keys = {"id": command_id or secrets.token_hex(6), "source": source, **values}
    order = _order(site, node, action, keys)
    result = asyncio.run(_ask(broker, site, node, order, timeout_s))
    if json:
        print(msgspec.json.encode(result).decode())
    else:
        print(f"{'accepted' if result.ok else 'refused'}: {' '.join(result.reason.split())}")
    sys.exit(0 if result.ok else 1)


def _order(site: str, node: str, action: Action, keys: Mapping[str, object]) -> _Order:
    from protocols.files import typed

    given = {key: value for key, value in keys.items() if value is not None}
    is_for_site = node == topics.COORDINATOR
    kind: type[_Order] = LimitCommand if is_for_site else Command
    cure = (
        "the coordinator takes limit (with --generation-w, --export-w or --q-var) and release"
        if is_for_site
        else f"a limit is for the whole site, so send it to {site}/{topics.COORDINATOR}"
    )
    if action is not Action.RELEASE and is_for_site != (action is Action.LIMIT):
        raise InputError(f"'{action}' is not for {node}: {cure}")
    if strays := sorted(given.keys() - set(kind.__struct_fields__)):
        raise InputError(f"--{strays[0].replace('_', '-')} is not for {node}: {cure}")
    order, problems = typed.convert({**given, "action": action.value}, kind)
    if problems:
        raise InputError("\n".join(f"--{at[0]}: {why}".replace("_", "-") for at, why in problems))
    return cast(_Order, order)


async def _ask(
    broker: "MqttConfig", site: str, node: str, order: _Order, timeout_s: float
) -> CommandResult:
    import logging

    from protocols.mqtt.link import MqttLink

    logging.disable()  # the one failure that matters is reported below
    answer: asyncio.Future[CommandResult] = asyncio.get_running_loop().create_future()

    status_topic = topics.topic(site, node, topics.STATUS)
    status: bytes | None = None

    def hear(delivery: Delivery) -> None:
        nonlocal status
        if delivery.topic == status_topic:
            status = delivery.payload
            return
        try:
            result = msgspec.json.decode(delivery.payload, type=CommandResult)
        except (ValueError, RecursionError):
            return
        if result.id == order.id and not delivery.retained and not answer.done():
            answer.set_result(result)

    def speak() -> None:
        """Again after each reconnect, which is safe: a node acts on an id once."""
        link.publish(topics.topic(site, node, topics.COMMAND), msgspec.json.encode(order), qos=1)

    heard = [status_topic, topics.topic(site, node, topics.COMMAND_RESULT)]
    link = MqttLink(broker, f"voltmesh-send-{secrets.token_hex(4)}", heard, hear, speak)
    connection = asyncio.create_task(link.run())
    try:
        async with asyncio.timeout(timeout_s):
            while not answer.done() and (link.connects or not link.problem):
                await asyncio.wait([answer], timeout=0.05)
    except TimeoutError:
        pass
    finally:
        problem = link.problem or "no answer"
        await link.disconnect()
        connection.cancel()
    if answer.done():
        return answer.result()
    if not link.connects:
        raise VoltmeshError(f"broker {broker.url}: {problem}")
    cause = _SILENCE_CAUSES.get(status, _SILENCE_CAUSES[None])
    raise VoltmeshError(f"{site}/{node} did not answer in {timeout_s:g} s: {cause}")
