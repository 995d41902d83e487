from pathlib import Path
from typing import Annotated

import typer


def command(
    grid: Annotated[str, typer.Argument(help="A grid's file or folder, or a built-in grid.")],
    out: Annotated[Path, typer.Option(help="The scenario to write.")] = Path("scenario.yaml"),
    share: Annotated[
        float | None,
        typer.Option(help="Place solar on this share of the load buses, from 0 to 1."),
    ] = None,
    size_kw: Annotated[
        float | None, typer.Option(help="Place solar of this size. Default: by each bus's load.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="It chooses the buses.")] = 0,
    sun: Annotated[Path | None, typer.Option(help="A time series of the sun.")] = None,
    load: Annotated[Path | None, typer.Option(help="A time series of the load.")] = None,
    start: Annotated[str | None, typer.Option(help="The day to study, such as 2016-05-28.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented scenario for a grid, ready to run."""
    from voltmesh.first_scenario import Wishes, next_command, write_scenario
    from voltmesh.reports.summary import print_notes

    wishes = Wishes(grid, out, share, size_kw, seed, sun, load, start)
    scenario = write_scenario(wishes, replace=force)
    print_notes(scenario.notes)
    solar = [item for item in scenario.inverters if item.energy == "solar"]
    solar_kw = sum(item.available_kw or 0.0 for item in solar)
    origin = "placed by its rule" if scenario.file.placement else "taken over from the grid"
    print(
        f"Wrote {out}: {len(scenario.grid.buses):,} buses, and {solar_kw:,.0f} kW of solar in "
        f"{len(solar):,} {'inverter' if len(solar) == 1 else 'inverters'} {origin}.\n"
        f"Next, compare the control laws on it:\n\n  {next_command(out)}"
    )
