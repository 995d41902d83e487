"""The `--out` folder. It says `partial` from the first moment until the study is whole."""

import shutil
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import msgspec

from protocols.errors import InputError
from voltmesh.provision.folder import Folder
from voltmesh.study import tables
from voltmesh.study.plan import Plan
from voltmesh.study.run import Outcome

DOCUMENT, SUMMARY, REPORT = "summary.json", "summary.csv", "report.html"
STORE = "coordinator-store"
_OWN_FILES = (DOCUMENT, SUMMARY, REPORT, STORE, *tables.SERIES)
_MEASURES = (
    *("solar_kw", "duration_s", "seconds_out_of_band", "voltage_min_pu", "voltage_max_pu"),
    *("available_wh", "curtailed_wh", "loss_wh", "curtailment_spread_pct", "settling_s"),
    *("trips", "messages", "partial", "error", "generated_wh", "delivered_wh"),
    *("loading_max_pct", "seconds_overloaded", "most_loaded_branch"),
    *("tap_operations", "capacitor_operations"),
)


class _Mark(msgspec.Struct):
    """What tells a study's summary from a file of the same name."""

    format: int
    voltmesh: str


class StudyFolder:
    def __init__(self, root: Path, plan: Plan, document: dict[str, Any]) -> None:
        self._folder, self._root = Folder(root), root
        self._series = {} if plan.is_sweep else tables.SERIES
        self._runs = plan.runs
        swept = {"value": plan.cases.sweep.key} if plan.cases.sweep else {}
        self._columns = {key: key for key in ("law", "seed")} | swept
        self._columns |= {key: key for key in _MEASURES}
        self._clear()
        self._write_document(document)
        self._write_summary([])
        for name, headings in self._series.items():
            self._append(name, [headings])

    def make_store(self) -> Path:
        """A folder for what a coordinator keeps, such as a ledger. It stays if it is used."""
        (self._root / STORE).mkdir()
        return self._root / STORE

    def add(self, outcome: Outcome) -> None:
        self._append(SUMMARY, [self._row(outcome)])

    def finish(self, outcomes: Sequence[Outcome], document: dict[str, Any], report: str) -> None:
        for name in self._series:
            parts = (self._root / tables.part_name(name, run) for run in range(1, self._runs))
            for part in filter(Path.exists, parts):
                with (self._root / name).open("ab") as whole, part.open("rb") as rows:
                    shutil.copyfileobj(rows, whole)
                part.unlink()
        with suppress(OSError):
            (self._root / STORE).rmdir()
        self._write_summary(outcomes)
        self._folder.write(REPORT, report)
        self._write_document(document)

    def _clear(self) -> None:
        """An earlier study makes way, so that none of its files passes for this one's."""
        root = self._root
        found = [root / name for name in _OWN_FILES if (root / name).exists()]
        found += [part for name in tables.SERIES for part in root.glob(f"{name}.part[0-9]*")]
        if found and not _is_study(root / DOCUMENT):
            raise InputError(f"{found[0]}: is not from a study; give --out another folder")
        for path in found:
            if path.is_dir() and path.name == STORE:
                shutil.rmtree(path)
            elif path.name != DOCUMENT:
                path.unlink()

    def _row(self, outcome: Outcome) -> list[Any]:
        row = outcome.as_row() | {"partial": str(outcome.partial).lower()}
        return [row.get(key) for key in self._columns]

    def _append(self, name: str, rows: Iterable[Sequence[Any]]) -> None:
        with closing(tables.Table(self._root / name)) as table:
            table.add(rows)

    def _write_summary(self, outcomes: Sequence[Outcome]) -> None:
        draft = self._root / f".{SUMMARY}.new"
        draft.unlink(missing_ok=True)
        self._append(draft.name, [list(self._columns.values()), *map(self._row, outcomes)])
        draft.replace(self._root / SUMMARY)

    def _write_document(self, document: dict[str, Any]) -> None:
        self._folder.write(DOCUMENT, msgspec.json.format(msgspec.json.encode(document)) + b"\n")


def _is_study(path: Path) -> bool:
    try:
        msgspec.json.decode(path.read_bytes(), type=_Mark)
    except (OSError, msgspec.MsgspecError):
        return False
    return True
