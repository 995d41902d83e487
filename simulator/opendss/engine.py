"""OpenDSS engines, each with a circuit of its own, and the few ways in which we talk to them."""

import gc
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.opendss.library import DSSException, OpenDSSDirect
from simulator.opendss.tokens import Token, join

Dss = Any  # OpenDSSDirect.py has no type annotations
Complexes = NDArray[np.complex128]

# OpenDSS's own limits of 15 and 10 are too few for the IEEE 8500-node feeder.
LEAST_ITERATIONS = 100
_CONTROLS_NEVER_REST = 485  # the number of that error
_WHOLE_MATRIX = 2

_idle: list[Dss] = []
_lent = weakref.WeakSet[object]()


def borrow(owner: object) -> Dss:
    """An empty engine, for as long as `owner` lives.

    An engine that is dropped keeps its memory, so they are used again.
    """
    if not _idle and _lent:
        gc.collect()  # an owner that is finished with may be waiting in a cycle of references
    try:
        dss = _idle.pop()
    except IndexError:
        dss = _new_engine()
    _lent.add(owner)
    weakref.finalize(owner, _idle.append, dss)
    dss.Text.Command("clear")
    dss.Text.Command("set defaultbasefrequency=60")
    return dss


def _new_engine() -> Dss:
    dss = OpenDSSDirect(prefer_lists=False).NewContext()
    # The reader lets no such command through. These switches are a second guard.
    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    return dss


def run(dss: Dss, commands: Iterable[str], begins: Callable[[int], object] | None = None) -> None:
    """`begins` hears the number of each command before it runs."""
    for index, command in enumerate(commands):
        if begins:
            begins(index)
        if command == "solve":
            solve_with_controls(dss)
        else:
            dss.Text.Command(command)


def solve_with_controls(dss: Dss) -> bool:
    """False if the controls never came to rest. The circuit can be solved again even then."""
    solution = dss.Solution
    solution.MaxIterations(max(solution.MaxIterations(), LEAST_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), LEAST_ITERATIONS))
    try:
        solution.SolveSnap()
    except DSSException as error:
        if error.args[0] != _CONTROLS_NEVER_REST:
            raise
        dss.Text.Command("")  # any command lifts the engine's refusal to solve again
        return False
    return True


def rebuild(dss: Dss) -> None:
    """Number the nodes and fill the admittance matrix anew, and start again from no load."""
    dss.Text.Command("buildy")  # this only marks the loads' admittances as stale
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    dss.YMatrix.SolutionInitialized(False)


def command(verb: str, element: str, **values: object) -> str:
    """Names come from the user's files, so they are quoted like everything else from there."""
    tokens = [Token("", element), *(Token(key, str(value)) for key, value in values.items())]
    return " ".join([verb, *map(join, tokens)])


def each(dss: Dss, kind: str) -> Iterator[str]:
    """The name of every enabled element of a class, each while it is the active element."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield name


def each_branch(dss: Dss) -> Iterator[str]:
    """As `each`, for all lines, transformers and shunts, with the class before each name."""
    for name in dss.PDElements.AllNames() if dss.PDElements.Count() else ():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled():
            yield name.lower()


def node_names(dss: Dss) -> list[tuple[str, int]]:
    """The bus and the node of each of the engine's voltages. It gives the buses in upper case."""
    buses = {name.upper(): name for name in dss.Circuit.AllBusNames()}
    parts = (name.rpartition(".") for name in dss.Circuit.YNodeOrder())
    return [(buses[bus.upper()], int(node)) for bus, _, node in parts]


def text(dss: Dss, name: str) -> str:
    """A property of the active element."""
    return str(dss.Properties.Value(name)).strip().lower()


def number(dss: Dss, name: str) -> float:
    return float(text(dss, name).replace("----", "nan"))  # as the engine writes it


def listed(dss: Dss, name: str) -> list[str]:
    return text(dss, name).strip("[]()").replace(",", " ").split()


def terminals(dss: Dss) -> list[tuple[str, list[int]]]:
    """The bus and the node of each conductor, at each terminal of the active element."""
    element = dss.CktElement
    buses = [name.partition(".")[0].lower() for name in element.BusNames()]
    nodes: list[list[int]] = [[] for _ in buses]
    with suppress(DSSException):  # a disabled element has no nodes
        nodes = element.NodeOrder().reshape(len(buses), -1).tolist()
    return list(zip(buses, nodes, strict=True))


def admittances(dss: Dss) -> Complexes:
    """The active element's own matrix. The engine stores it column by column."""
    values: Complexes = dss.CktElement.YPrim().view(complex)
    return values.reshape((round(len(values) ** 0.5), -1), order="F")
