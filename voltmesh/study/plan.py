"""Which runs a study consists of. Everything that can be checked is, before the first begins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from controller.laws.registry import KINDS
from protocols.errors import InputError, suggest
from simulator.scenario import Scenario, read_scenario
from simulator.scenario.fleet import check_fleet, plan_fleet_on_paper, without_hardware
from simulator.scenario.load import open_scenario
from voltmesh.study.optimum import OPTIMUM
from voltmesh.study.run import Job
from voltmesh.study.skipping import check_skipping
from voltmesh.study.sweep import Sweep, Value, shown, with_key
from voltmesh.study.tuning import TUNED_CURVES, is_tuned, untuned

MAX_RUNS = 100_000
NO_CONTROL = "none"
# These hold a voltage band on any AC feeder, with no settings. The others need a scenario's own.
_FOR_ANY_FEEDER = ("volt-var", TUNED_CURVES, "consensus", "feedback-opf")


@dataclass(frozen=True, kw_only=True)
class Cases:
    """A scenario, for each seed and each value of a key."""

    name: str
    first_seed: int | None = None  # default: the scenario's
    seeds: int = 1
    duration_s: float | None = None
    sweep: Sweep | None = None
    settle_every_s: float | None = None

    def __post_init__(self) -> None:
        if self.duration_s and self.sweep and self.sweep.key == "duration_s":
            raise InputError("--duration: the sweep sets the duration; leave one of them out")

    @property
    def values(self) -> Sequence[Value | None]:
        return self.sweep.values if self.sweep else [None]

    def load(self, value: Value | None, seed: int | None) -> Scenario:
        document = open_scenario(self.name, seed or 0)
        for key, given in (("seed", seed), ("duration_s", self.duration_s)):
            if given is not None:
                document = with_key(document, key, given)
        if self.sweep is None or value is None:
            return read_scenario(document)
        try:
            return read_scenario(self.sweep.applied(document, value))
        except InputError as error:
            raise InputError(f"with --sweep {self.sweep.key}={shown(value)}: {error}") from None


@dataclass(kw_only=True)
class Plan:
    cases: Cases
    first: Scenario  # at the first seed and value
    laws: list[str]
    notes: list[str] = field(default_factory=list)

    @property
    def seeds(self) -> range:
        return range(self.first.file.seed, self.first.file.seed + self.cases.seeds)

    @property
    def runs(self) -> int:
        return len(self.laws) * len(self.cases.values) * self.cases.seeds

    @property
    def is_sweep(self) -> bool:
        return self.runs > len(self.laws)

    def jobs(self, folder: Path | None, store: Path | None, every_s: float | None) -> Iterator[Job]:
        """Each case is loaded when its turn comes. A sweep keeps summaries only."""
        cases = ((value, seed) for value in self.cases.values for seed in self.seeds)
        for case, (value, seed) in enumerate(cases):
            scenario = self.cases.load(value, seed) if case else self.first
            for index, law in enumerate(self.laws, start=case * len(self.laws)):
                yield Job(
                    index=index,
                    law=law,
                    scenario=_under(scenario, law),
                    value=value,
                    folder=None if self.is_sweep else folder,
                    store=store,
                    every_s=every_s,
                    is_brief=self.is_sweep,
                    settle_every_s=self.cases.settle_every_s,
                )


def plan_one(cases: Cases, law: str | None, *, check: bool) -> Plan:
    """The run itself finds what is wrong with its law. `check` finds it before files are made."""
    first = cases.load(None, cases.first_seed)
    plan = Plan(cases=cases, first=first, laws=[law or _own_law(first)], notes=list(first.notes))
    if check or law in (OPTIMUM, TUNED_CURVES):
        _check(first, plan.laws[0])
    _check_skipping(plan)
    return plan


def plan_comparison(cases: Cases, laws: Sequence[str] | None, with_optimum: bool) -> Plan:
    """No control comes first, and the optimum last."""
    first = cases.load(cases.values[0], cases.first_seed)
    plan = Plan(cases=cases, first=first, laws=[NO_CONTROL], notes=list(first.notes))
    is_ac = not first.is_dc
    if laws is None:
        laws = [_own_law(first), *first.laws]
        usual = _FOR_ANY_FEEDER if is_ac and first.inverters else ()
        plan.laws += [law for law in usual if law in laws or _suits(first, law, plan.notes)]
    plan.laws = [law for law in dict.fromkeys([*plan.laws, *laws]) if law != OPTIMUM]
    if OPTIMUM in laws or (with_optimum and is_ac):
        plan.laws.append(OPTIMUM)
    if plan.runs > MAX_RUNS:
        cure = "take fewer seeds, values or laws"
        raise InputError(f"{plan.runs:,} runs are past the limit of {MAX_RUNS:,}; {cure}")
    for law in plan.laws:
        _check(first, law)
    _check_skipping(plan)
    for value in cases.values[1:]:
        cases.load(value, cases.first_seed)
    return plan


def _own_law(scenario: Scenario) -> str:
    kind = scenario.law.kind
    return f"{kind} (own)" if kind in scenario.laws else kind


def _under(scenario: Scenario, law: str) -> Scenario:
    """The run itself tunes the curves, so that the workers share that work."""
    if law in (OPTIMUM, _own_law(scenario)) or is_tuned(scenario, law):
        return scenario
    known = (*KINDS, *scenario.laws, TUNED_CURVES, OPTIMUM)
    if law not in known and ":" not in law:
        raise InputError(f"--law: unknown law '{law}'; {suggest(law, known)}")
    return scenario.with_law(law)


def _check(scenario: Scenario, law: str) -> None:
    if law == OPTIMUM and law in scenario.laws:
        raise scenario.document.error(("laws", law), "this name is taken; choose another")
    if law == OPTIMUM and scenario.is_dc:
        raise InputError(f"{scenario.document.path}: the optimum is for AC grids; leave it out")
    if law != OPTIMUM:
        chosen = untuned(scenario) if is_tuned(scenario, law) else _under(scenario, law)
        chosen = without_hardware(chosen)
        check_fleet(chosen, plan_fleet_on_paper(chosen))


def _check_skipping(plan: Plan) -> None:
    if plan.cases.settle_every_s:
        for law in plan.laws:
            is_built_in = law == OPTIMUM or is_tuned(plan.first, law)
            check_skipping(_under(plan.first, NO_CONTROL if is_built_in else law))


def _suits(scenario: Scenario, law: str, notes: list[str]) -> bool:
    try:
        _check(scenario, law)
    except InputError as error:
        notes.append(f"{law} is left out: {error}")
        return False
    return True
