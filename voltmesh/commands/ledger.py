"""`voltmesh ledger`: the bargaining law's settlements as CSV."""

import csv
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer
from msgspec import structs

from controller.laws.bargaining.books import SettledSlot
from controller.laws.bargaining.deal import Settlement
from controller.laws.bargaining.ledger import Ledger
from controller.laws.bargaining.settings import Prices
from protocols.errors import InputError
from voltmesh.study.tables import as_text

_AMOUNTS = Settlement.__struct_fields__[1:]


def command(
    file: Annotated[Path, typer.Argument(help="The coordinator's ledger.sqlite.")],
    out: Annotated[Path | None, typer.Option(help="A .csv file. Default: standard output.")] = None,
    since: Annotated[
        str | None, typer.Option("--from", help="Slots that start at this time or later.")
    ] = None,
    until: Annotated[
        str | None, typer.Option("--to", help="Slots that start before this time.")
    ] = None,
    totals: Annotated[bool, typer.Option("--totals", help="One row for each user.")] = False,
    spreadsheet: Annotated[
        bool, typer.Option("--spreadsheet", help="Mark the encoding, and mark names as text.")
    ] = False,
    repair: Annotated[
        bool,
        typer.Option(
            "--repair", help="Move slots dated in the future back. Stop the coordinator first."
        ),
    ] = False,
) -> None:
    """Export the bargaining law's settlements as CSV. The coordinator may be running."""
    if repair:
        _repair(file)
        return
    from_s = -math.inf if since is None else _unix_s(since, "--from")
    to_s = math.inf if until is None else _unix_s(until, "--to")
    if to_s <= from_s:
        raise InputError("--to must be later than --from; its own time is left out")
    with closing(Ledger.open(file)) as ledger:
        if out and (out.suffix.lower() != ".csv" or (out.exists() and out.samefile(file))):
            raise InputError(
                f"--out: {out} could overwrite a ledger; give a new name ending in .csv"
            )
        slots = ledger.slots(from_s, to_s)
        rows = (_totals if totals else _settlements)(slots, "'" if spreadsheet else "")
        with nullcontext(sys.stdout) if out is None else _written_whole(out) as stream:
            stream.write("\N{BYTE ORDER MARK}" if spreadsheet else "")
            csv.writer(stream, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _repair(file: Path) -> None:
    now = datetime.now(UTC)
    backup = file.with_name(f"{file.stem}-before-{now:%Y%m%dT%H%M%S}{file.suffix}")
    with closing(Ledger.open(file)) as ledger:
        count = ledger.repair(now.timestamp(), backup)
    if count:
        print(f"Slots dated in the future: {count}. They now follow the last good slot.")
        print(f"The ledger as it was is in {backup}. Start the coordinator again.")
    else:
        print(f"No slot is dated after {now:%FT%TZ}, so nothing was changed.")


def _unix_s(text: str, option: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        cure = "write 2026-03-01 for UTC, or 2026-03-01T00:00+01:00"
        raise InputError(f"{option}: {text!r} is no date; {cure}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _settlements(slots: Iterable[SettledSlot], name_mark: str) -> Iterator[Iterable[Any]]:
    yield "slot_start", "slot_end", "node", *_AMOUNTS, "protocol", *Prices.__struct_fields__
    for settled in slots:
        slot = settled.slot
        span = [f"{datetime.fromtimestamp(s, UTC):%FT%TZ}" for s in (slot.start_s, slot.end_s)]
        terms = (slot.protocol, *structs.astuple(slot.prices))
        for paid in settled.settlements:
            yield *span, name_mark + paid.node, *structs.astuple(paid)[1:], *terms


def _totals(slots: Iterable[SettledSlot], name_mark: str) -> Iterator[Iterable[Any]]:
    sums: defaultdict[str, list[float]] = defaultdict(lambda: [0] * (1 + len(_AMOUNTS)))
    for settled in slots:
        for paid in settled.settlements:
            amounts = (1, *structs.astuple(paid)[1:])
            sums[paid.node] = [a + b for a, b in zip(sums[paid.node], amounts, strict=True)]
    yield "node", "slots", *_AMOUNTS
    for node in sorted(sums):
        yield name_mark + node, *sums[node]


def _cell(value: Any) -> Any:
    """No exponents, and no text that a spreadsheet would run as a formula."""
    if isinstance(value, float):
        return f"{value:z.9f}".rstrip("0").rstrip(".")
    return as_text(value) if isinstance(value, str) else value


@contextmanager
def _written_whole(out: Path) -> Iterator[TextIO]:
    """Half an export must never pass for a bill."""
    if not out.parent.is_dir():
        raise InputError(f"--out: there is no folder {out.parent}; create it first")
    if out.is_dir():
        raise InputError(f"--out: {out} is a folder; give a file's name")
    partial = out.with_name(f".{out.name}.partial")
    try:
        with partial.open("w", newline="", encoding="utf-8") as stream:
            yield stream
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
