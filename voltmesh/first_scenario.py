"""The scenario that `voltmesh init` writes for a grid."""

import json
import os
import re
import shlex
import textwrap
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from protocols.errors import InputError
from protocols.files import yaml_tree
from protocols.files.document import Document
from simulator.grid.load import load_grid
from simulator.grid.model import Generator, Grid, Names
from simulator.scenario import Scenario, read_scenario
from simulator.scenario.devices import as_name
from simulator.scenario.file import FORMAT
from simulator.scenario.fleet import check_fleet, plan_fleet_on_paper
from simulator.scenario.generators import is_solar
from simulator.scenario.opendss import is_dss, read_grid
from simulator.series.series import DAY_S

_SHARE = 0.5
_TIMES_LOAD = 3.0
_SETTLED = "--settle-every 900"


@dataclass(frozen=True)
class Wishes:
    grid: str
    out: Path
    share: float | None = None
    size_kw: float | None = None
    seed: int = 0
    sun: Path | None = None
    load: Path | None = None
    start: str | None = None

    def __post_init__(self) -> None:
        if self.share is not None and not 0 < self.share <= 1:
            raise InputError(f"--share: {self.share:g} is no share; write 0.3 for 30% of the buses")
        if self.size_kw is not None and not 0 < self.size_kw <= 1e6:
            raise InputError(f"--size-kw: {self.size_kw:g} is no size; give kilowatts above 0")
        if not str(self.out).isprintable():
            raise InputError("--out: the name has a line break or a control character in it")


def write_scenario(wishes: Wishes, *, replace: bool) -> Scenario:
    """Nothing is written unless the scenario loads, except where only its time series need keys."""
    out = wishes.out
    if out.is_dir():
        raise InputError(f"--out: {out} is a folder; name a file, such as {out / 'scenario.yaml'}")
    if out.exists() and out.resolve() == Path(wishes.grid).resolve():
        raise InputError(f"--out: {out} is the grid itself; choose another name")
    if out.exists() and not replace:
        raise InputError(f"{out} exists; choose another name with --out, or add --force")
    if Path(wishes.grid).suffix and ":" not in wishes.grid and not Path(wishes.grid).exists():
        raise InputError(f"there is no file {wishes.grid}; check the path")
    document = Document({"grid": wishes.grid}, Path("init"))
    grid = read_grid(document, wishes.grid) if is_dss(wishes.grid) else load_grid(document)
    text = _text(wishes, grid)
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        scenario = read_scenario(Document(yaml_tree.parse(text), out))
        check_fleet(scenario, plan_fleet_on_paper(scenario))
    except InputError as error:
        series = [path for path in (wishes.sun, wishes.load) if path and path.is_file()]
        if not any(path.name in str(error) for path in series):
            raise
        out.write_text(text, encoding="utf-8")
        cure = f"Wrote {out}. Put that right in it, and run: voltmesh check {_argument(str(out))}"
        raise InputError(f"{error}\n{cure}") from None
    out.write_text(text, encoding="utf-8")
    return scenario


def next_command(scenario: Path) -> str:
    return f"voltmesh compare {_argument(str(scenario))} {_SETTLED} --out study"


def _argument(path: str) -> str:
    return shlex.quote(f"./{path}" if path.startswith("-") else path)


def _text(wishes: Wishes, grid: Grid) -> str:
    named = Path(wishes.grid)
    name = _argument(wishes.out.name)
    parts = [
        _section(
            "A study of one day. Every key is explained in docs/reference/files.md.",
            f"format: {FORMAT}",
            f"grid: {_path(named, wishes.out) if named.exists() else _scalar(wishes.grid)}",
            "voltage_band_pu: [0.95, 1.05]",
            "# source_voltage_pu: 1.03  # in place of the grid's own",
        ),
        _solar(wishes, grid),
        _time_series(wishes, grid),
        _section(
            "The time between control cycles. A real site uses about 1 s. At 60 s a whole day "
            "is quick, but a law trails the sun unless --settle-every gives it time.",
            "period_s: 60",
        ),
        _section(
            "A meter on all that the feeder imports. It tells feedback-opf the loading there.",
            "meters:",
            f"  - {{name: {_meter_name(grid)}, bus: {_scalar(grid.sources[0].bus)}, source: true}}",
        ),
        _section(
            "Compare the control laws, then find how much solar each can host:",
            f"#   {next_command(Path(wishes.out.name))}",
            f"#   voltmesh compare {name} {_SETTLED} --laws volt-var,feedback-opf \\",
            "#       --no-optimum --sweep solar_scale=0.5:3:0.5 --out hosting",
        ),
    ]
    return "\n".join(parts)


def _is_placed(wishes: Wishes, grid: Grid) -> bool:
    return bool(wishes.share or wishes.size_kw) or not any(map(_may_be_solar, grid.generators))


def _solar(wishes: Wishes, grid: Grid) -> str:
    if not _is_placed(wishes, grid):
        solar = [unit for unit in grid.generators if _may_be_solar(unit)]
        which = "".join(f"\n  - {_scalar(unit.name)}" for unit in solar)
        if len(solar) == sum(map(is_solar, grid.generators)):
            which = " solar"
        return _section(
            "The grid's solar generators become inverters, each with a node that controls it.",
            f"take_over_generators:{which}",
            "solar_scale: 1  # multiplies the size of each",
            "# inverter_rating_scale: 1.1  # larger inverters, with more room for Q",
        )
    by_load = f"times_load: {_TIMES_LOAD:g}  # each is this many times its bus's load"
    sizes = [by_load, "# available_kw: 10  # or all of one size"]
    if wishes.size_kw is not None:
        sizes = [f"available_kw: {wishes.size_kw:.10g}  # of each, in full sun"]
    return _section(
        "Solar inverters are placed on a share of the buses that have a load. The share and the "
        "size are assumptions. The seed chooses the buses, so --seeds 20 tries 20 placements.",
        "placement:",
        f"  share: {wishes.share or _SHARE:.10g}",
        *(f"  {line}" for line in sizes),
        f"seed: {wishes.seed}",
    )


def _may_be_solar(unit: Generator) -> bool:
    """One that holds a voltage is a power station, unless the file calls it solar."""
    has_size = unit.p_w > 0 or bool(unit.rating_va or unit.installed_w)
    return has_size and is_solar(unit) and (unit.voltage_pu is None or unit.energy is not None)


def _time_series(wishes: Wishes, grid: Grid) -> str:
    files = {"sun_profile": wishes.sun, "load_profile": wishes.load}
    keys = {key: f"{{file: {_path(path, wishes.out)}}}" for key, path in files.items() if path}
    start = wishes.start
    comment = "The built-in days (clear, cloudy, household) are assumptions."
    if grid.read_profiles and (sunniest := _sunniest_day(grid)):
        start = start or sunniest
        comment = f"The grid has its own, and {sunniest} is their sunniest day."
        if _is_placed(wishes, grid):
            keys = {"sun_profile": "clear"} | keys
            comment += " The placed solar follows sun_profile."
    else:
        keys = {"sun_profile": "clear", "load_profile": "household"} | keys
    period = ["# start: 2016-05-28  # the day to study, in files that have dates"]
    if start:
        period = [f"start: {_scalar(start)}", f"duration_s: {DAY_S:g}"]
    return _section(
        f"Sun and load over time. {comment} Your own files can take their place: see "
        "docs/study/time-series.md.",
        *(f"{key}: {value}" for key, value in keys.items()),
        *period,
    )


def _sunniest_day(grid: Grid) -> str | None:
    """Among the days of the grid's own time series. Without solar, it is the middle one."""
    solar = [unit for unit in grid.generators if unit.profile and is_solar(unit)]
    names = {unit.profile for unit in solar or grid.loads if unit.profile}
    series = grid.read_profiles(names) if grid.read_profiles else {}
    any_one = next(iter(series.values()), None)
    if any_one is None or any_one.first_time is None:
        return None
    sizes_w: Counter[str] = Counter()
    for unit in solar:
        sizes_w[unit.profile or ""] += round(unit.installed_w or unit.p_w)

    def energy(day: int) -> float:
        times_s = [day * DAY_S + 900 * quarter for quarter in range(96)]
        return sum(sizes_w[name] * sum(map(series[name].at, times_s)) for name in series)

    days = range(max(round(any_one.end_s / DAY_S), 1))
    best = max(days, key=energy) if solar else len(days) // 2
    return f"{any_one.first_time + timedelta(days=best):%Y-%m-%d}"


def _meter_name(grid: Grid) -> str:
    return Names(as_name(unit.name).lower() for unit in grid.generators).unique("substation")


def _section(comment: str, *lines: str) -> str:
    wrapped = textwrap.wrap(comment, 98, initial_indent="# ", subsequent_indent="# ")
    return "".join(f"{line}\n" for line in (*wrapped, *lines))


def _path(path: Path, out: Path) -> str:
    """As the scenario at `out` must name it."""
    if path.is_absolute():
        return _scalar(path.as_posix())
    return _scalar(Path(os.path.relpath(path.resolve(), out.parent.resolve())).as_posix())


def _scalar(text: str) -> str:
    is_plain = re.fullmatch(r"[\w./][\w./-]*", text, re.ASCII) and text.lower() != "null"
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())
