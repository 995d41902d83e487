"""The paper's route: the microgrids' optimality conditions as a MILP inside the operator's problem.

The conditions are generated from the matrices, because the printed ones contradict each other.
"""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from controller.laws.schedule.solver.market import Floats
from controller.laws.schedule.solver.model import Model
from controller.laws.schedule.solver.program import Program

# In the model's units no trade exceeds 1, and a dual is a sum of a few prices.
_BIG_TRADE = 1.0
_PRICES_IN_A_DUAL = 8
_DUALITY_SCALE, _DUALITY_GAP = 1e4, 1e-6
_OPTIONS = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-9, "time_limit": 120.0}


def tight_constraints(model: Model) -> tuple[Floats, Floats]:
    """The microgrids' constraints that are tight at the operator's best equilibrium.

    They come in the form that `Program.tighten` takes. The model is used up.
    """
    program = model.program
    width, height = program.column_bounds.shape[1], program.row_bounds.shape[1]
    is_theirs = np.zeros(width, dtype=bool)
    is_theirs[np.concatenate([columns.ravel() for columns in model.microgrid_columns])] = True
    cost = program.vector(model.microgrids)

    # Bounds and rows alike, and of them only those with no column of the operator's.
    matrix = sparse.vstack([sparse.eye_array(width), _matrix(program)], format="csr")
    lower, upper = np.hstack([program.column_bounds, program.row_bounds])
    own = abs(matrix) @ ~is_theirs == 0
    equal = np.flatnonzero(own & (lower == upper))
    floors = np.flatnonzero(own & (lower < upper) & np.isfinite(lower))
    ceilings = np.flatnonzero(own & (lower < upper) & np.isfinite(upper))
    unequal = np.concatenate([floors, ceilings])
    sides = np.repeat([1.0, -1.0], [len(floors), len(ceilings)])
    a, b = sparse.diags_array(sides) @ matrix[unequal], np.append(lower[floors], -upper[ceilings])
    e, f = matrix[equal], lower[equal]
    most_slack = np.nan_to_num((upper - lower)[unequal], posinf=_BIG_TRADE)
    most_dual = _PRICES_IN_A_DUAL * model.top_price

    # min c'x with Ax >= b and Ex = f. The columns are x, the duals of A and of E, and binaries.
    program.add_columns(np.zeros(len(b)), most_dual)
    program.add_columns(np.full(len(f), -np.inf), np.inf)
    is_slack = program.add_columns(np.zeros(len(b)), 1)
    eye, theirs = sparse.eye_array(len(b)), np.flatnonzero(is_theirs)
    duality = [sparse.csr_array(_DUALITY_SCALE * part[None]) for part in (cost, -b, -f)]
    conditions = sparse.block_array(
        [
            [None, a.tocsc()[:, theirs].T, e.tocsc()[:, theirs].T, None],  # stationarity
            [a, None, None, sparse.diags_array(-most_slack)],  # slack <= M z
            [None, eye, None, most_dual * eye],  # dual <= M (1 - z)
            [*duality, None],  # implied by the others, yet without it the search does not end
        ],
        format="csr",
    )
    most = np.concatenate([cost[theirs], b, np.full(len(b), most_dual), [_DUALITY_GAP]])
    least = np.append(cost[theirs], np.full(2 * len(b) + 1, -np.inf))
    program.add_sparse_rows(
        np.array([least, most]), conditions.indptr, conditions.indices, conditions.data
    )
    integer = np.full(len(b), highspy.HighsVarType.kInteger.value, dtype=np.uint8)
    program.highs.changeColsIntegrality(len(b), is_slack, integer)
    for name, value in _OPTIONS.items():
        program.highs.setOptionValue(name, value)
    program.tighten(program.vector(model.breach), np.zeros(program.row_bounds.shape[1]))
    program.minimise(model.operator, model.add_broken_voltages)

    is_tight, tight = program.values[is_slack] < 0.5, np.zeros(width + height)
    tight[unequal[is_tight]] = sides[is_tight]
    return tight[:width], tight[width:]


def _matrix(program: Program) -> Any:
    program.highs.ensureRowwise()
    held = program.highs.getLp().a_matrix_
    shape = program.row_bounds.shape[1], program.column_bounds.shape[1]
    return sparse.csr_array((held.value_, held.index_, held.start_), shape=shape)
