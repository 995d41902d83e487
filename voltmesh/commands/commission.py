"""`voltmesh commission`: check the sign and scale of Q on a real device."""

import asyncio
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from protocols.errors import InputError, VoltmeshError
from voltmesh import options

if TYPE_CHECKING:
    from controller.config import NodeConfig
    from voltmesh.commissioning.q_check import Finding


def command(
    node_file: Annotated[Path, typer.Argument(help="The node file. Stop its daemon first.")],
    step: Annotated[
        float,
        typer.Option(min=1, max=30, help="In percent of the rating."),
    ] = 10.0,
    settle: Annotated[
        float,
        typer.Option(min=0, max=120, help="Seconds for Q to follow."),
    ] = 5.0,
    as_json: options.Json = False,
) -> None:
    """Make small Q steps, check their sign, scale and dead time, and restore the device."""
    import msgspec

    from controller.config import load_node

    config = load_node(node_file)
    if config.read_only:
        raise InputError(f"{node_file}: commissioning has to write; remove 'read_only: true'")
    found = asyncio.run(_check(config, step, settle))
    print(msgspec.json.encode(found).decode() if as_json else _describe(found, node_file))
    raise typer.Exit(0 if found.outcome == "passed" else 1)


async def _check(config: "NodeConfig", step_pct: float, settle_s: float) -> "Finding":
    from controller.daemon.service import stopping_on_signals
    from voltmesh.commissioning.q_check import check_q

    task = asyncio.create_task(check_q(config, step_pct, settle_s, _tell))

    def stop() -> None:
        task.cancel()

    with stopping_on_signals(stop):
        await asyncio.wait([task])
    if task.cancelled():
        raise VoltmeshError("interrupted; the device is restored")
    return task.result()


def _tell(line: str) -> None:
    print(line, file=sys.stderr)


def _describe(found: "Finding", node_file: Path) -> str:
    lines = [f"{found.outcome}: {found.reason}"]
    if found.q_gain is not None:
        lines.append(f"Q measured for each var asked: {found.q_gain:+.2f}")
    if found.dead_time_s is not None:
        lines.append(f"Dead time: {found.dead_time_s:.1f} s, then a lag of {found.lag_s:.1f} s")
    if found.volts_per_kvar is not None:
        lines.append(f"Voltage for each kvar asked: {found.volts_per_kvar:+.3g} V")
    lines.append("The device is restored.")
    if found.corrections:
        lines.append(f"Put this under 'device:' in {node_file}, and commission again:")
        lines += [f"  {key}: {str(value).lower()}" for key, value in found.corrections.items()]
    return "\n".join(lines)
