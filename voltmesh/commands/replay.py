"""`voltmesh replay`: a recording through the core again."""

import contextlib
import csv
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from protocols.errors import InputError
from voltmesh import options


def command(
    files: Annotated[list[Path], typer.Argument(help="One node's recordings, or their folder.")],
    law: Annotated[str | None, typer.Option(help="Ask what this law would have decided.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="Ask the same of this node file's law and limits.")
    ] = None,
    csv_file: Annotated[
        Path | None, typer.Option("--csv", help="Write both decisions of each cycle here.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Run a node's recording through the core again, and report the first difference."""
    from controller.config import load_node
    from controller.recording import lines, reader
    from controller.recording.replay import Replay
    from voltmesh.reports import replay as replay_report

    if law is not None and config is not None:
        raise InputError("give --law or --config, not both")
    if law is None and config is None:
        _leave_the_current_folder()
    paths = reader.find(files)
    if csv_file and (csv_file.suffix == lines.SUFFIX or csv_file in (*paths, config)):
        raise InputError(f"--csv: {csv_file} could overwrite an input; give a name ending in .csv")
    replay, tally = Replay(law, load_node(config) if config else None), replay_report.Tally()
    with contextlib.ExitStack() as stack:
        table = None
        for step in replay.steps(paths):
            if csv_file and table is None:
                table = csv.writer(stack.enter_context(csv_file.open("w", newline="")))
                table.writerow(replay_report.CSV_COLUMNS)
            if table:
                table.writerow(replay_report.csv_row(step))
            tally.add(step)
    if not tally.cycles:
        raise InputError(f"{paths[0]}: it holds no whole cycle; give an earlier or a later file")
    report = tally.document(replay)
    print(json.dumps(report) if as_json else replay_report.as_text(report, replay.is_other))
    if tally.differing and not replay.is_other:
        raise typer.Exit(1)


def _leave_the_current_folder() -> None:
    """`python -m` imports from there, and a recording may come with files of its sender's."""
    started_as = getattr(sys.modules["__main__"].__spec__, "name", None)
    if started_as == "voltmesh.__main__" and not sys.flags.safe_path:
        del sys.path[0]
