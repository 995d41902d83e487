from pathlib import Path
from typing import Annotated

import typer

from protocols.errors import InputError


def command(
    files: Annotated[list[str], typer.Argument(help="Or the name of a built-in scenario.")],
) -> None:
    """Validate node files, coordinator files, scenarios and profiles. Nothing is contacted."""
    problems = []
    for name in files:
        try:
            print(f"{name}: {_check(name)}")
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))


def _check(name: str) -> str:
    from controller.config import read_coordinator, read_node
    from controller.file_kinds import grid_error, is_grid, kind_of
    from protocols.files.document import Document
    from protocols.modbus.image import is_image_file, read_image
    from protocols.modbus.profile import read_profile

    if not Path(name).suffix and not Path(name).exists():
        return _check_scenario(name)
    if is_grid(Path(name)):
        raise grid_error(name)
    document = Document.read(Path(name))
    if is_image_file(document.path):
        return f"a good register image, for profile {read_image(document).profile}"
    match kind_of(document.data):
        case "node":
            config = read_node(document)
            return f"a good node file: {config.site}/{config.node}, law {config.law_choice.kind}"
        case "coordinator":
            return f"a good coordinator file: law {read_coordinator(document).law_choice.kind}"
        case "profile":
            read_profile(document)
            return "a good device profile"
        case _:
            return _check_scenario(name)


def _check_scenario(name: str) -> str:
    from simulator.scenario.fleet import check_fleet, plan_fleet_on_paper
    from simulator.scenario.site import load_site
    from voltmesh.reports.summary import print_notes

    scenario, has_grid = load_site(name)
    check_fleet(scenario, plan_fleet_on_paper(scenario))
    for other in scenario.laws:
        plan_fleet_on_paper(load_site(name, law=other)[0])
    print_notes(scenario.notes)
    buses = f"{len(scenario.grid.buses):,} buses" if has_grid else "no grid"
    verdict = (
        f"a good scenario: {buses}, "
        f"{len(scenario.inverters):,} {'converters' if scenario.is_dc else 'inverters'}, "
        f"law {scenario.law.kind}"
    )
    return "\n".join([verdict, *scenario.readings])
