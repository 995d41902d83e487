"""`voltmesh schema`: the JSON Schema of a kind of file or message."""

from pathlib import Path
from typing import Annotated

import typer

from protocols.errors import InputError, suggest


def command(
    name: Annotated[
        str | None,
        typer.Argument(help="node, scenario, profile, telemetry, ... Default: list them."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write NAME.json into this folder; all, without a NAME.")
    ] = None,
) -> None:
    """Print the JSON Schema of a file or a message, for an editor or a validator."""
    from voltmesh import schemas

    if name is not None and name not in schemas.BUILDERS:
        raise InputError(f"there is no schema {name!r}; {suggest(name, schemas.BUILDERS)}")
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        for each in [name] if name else schemas.BUILDERS:
            (out / f"{each}.json").write_text(schemas.text(each))
    elif name is not None:
        print(schemas.text(name), end="")
    else:
        print("\n".join(schemas.BUILDERS))
