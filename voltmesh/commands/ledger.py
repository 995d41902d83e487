"""`voltmesh ledger`: the bargaining law's settlements as CSV."""

import csv
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec import structs

from controller.laws.bargaining.books import SettledSlot
from controller.laws.bargaining.deal import Settlement
from controller.laws.bargaining.ledger import Ledger
from controller.laws.bargaining.settings import Prices
from protocols.errors import InputError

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
) -> None:
    """Export the bargaining law's settlements as CSV. The coordinator may be running."""
    from_s = -math.inf if since is None else _unix_s(since, "--from")
    to_s = math.inf if until is None else _unix_s(until, "--to")
    if to_s <= from_s:
        raise InputError("--to must be later than --from; its own time is left out")
    with closing(Ledger.open(file)) as ledger:
        if out and (out.suffix.lower() != ".csv" or (out.exists() and out.samefile(file))):
            raise InputError(
                f"--out: {out} could overwrite a ledger; give a new name ending in .csv"
            )
        rows = (_totals if totals else _settlements)(ledger.slots(from_s, to_s))
        cells = (map(_cell, row) for row in rows)
        if out is None:
            csv.writer(sys.stdout, lineterminator="\n").writerows(cells)
        else:
            _write_whole(out, cells)


def _unix_s(text: str, option: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        cure = "write 2026-03-01 for UTC, or 2026-03-01T00:00+01:00"
        raise InputError(f"{option}: {text!r} is no date; {cure}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _settlements(slots: Iterable[SettledSlot]) -> Iterator[Iterable[Any]]:
    yield "slot_start", "slot_end", "node", *_AMOUNTS, "protocol", *Prices.__struct_fields__
    for settled in slots:
        slot = settled.slot
        span = [f"{datetime.fromtimestamp(s, UTC):%FT%TZ}" for s in (slot.start_s, slot.end_s)]
        for paid in settled.settlements:
            yield *span, *structs.astuple(paid), slot.protocol, *structs.astuple(slot.prices)


def _totals(slots: Iterable[SettledSlot]) -> Iterator[Iterable[Any]]:
    sums: defaultdict[str, list[float]] = defaultdict(lambda: [0] * (1 + len(_AMOUNTS)))
    for settled in slots:
        for paid in settled.settlements:
            amounts = (1, *structs.astuple(paid)[1:])
            sums[paid.node] = [a + b for a, b in zip(sums[paid.node], amounts, strict=True)]
    yield "node", "slots", *_AMOUNTS
    for node in sorted(sums):
        yield node, *sums[node]


def _cell(value: Any) -> Any:
    """No exponents, and no text that a spreadsheet would run as a formula."""
    if isinstance(value, float):
        return f"{value:z.9f}".rstrip("0").rstrip(".")
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def _write_whole(out: Path, rows: Iterable[Iterable[Any]]) -> None:
    """Half an export must never pass for a bill."""
    if not out.parent.is_dir():
        raise InputError(f"--out: there is no folder {out.parent}; create it first")
    partial = out.with_name(f".{out.name}.partial")
    try:
        with partial.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows(rows)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
