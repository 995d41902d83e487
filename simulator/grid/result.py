"""What a power flow gives, whichever program solves it."""

from dataclasses import dataclass

from protocols.errors import VoltmeshError
from simulator.grid.admittance import Complexes, Floats


class FlowError(VoltmeshError):
    """The power flow has no answer."""


@dataclass
class FlowResult:
    """One solved state. Voltages are NaN at a bus that no source reaches."""

    bus_voltage_pu: Floats  # the mean of the phases
    phase_voltages_pu: Floats | None  # buses x 3; None in a balanced flow
    connection_voltages_pu: list[tuple[float, ...]]  # 0.0 where de-energised
    voltage_min_pu: float
    voltage_max_pu: float
    loss_w: float
    source_p_w: float  # import is positive
    source_q_var: float
    # The rest is None on a grid without ratings.
    loading_pct: Floats | None = None  # by branch, at its worst end and phase; NaN if unrated
    loading_max_pct: float | None = None
    currents_pu: Complexes | None = None  # over the rating, for each rated end and phase
