"""The fleet's summed readings and ratings, as SunSpec points."""

from math import hypot, sqrt

from controller.coordinator.totals import Totals
from protocols.modbus.serving.chain import Models, put_points
from protocols.modbus.serving.image import RegisterImage
from protocols.modbus.sunspec.meaning import RATING_POINTS

_RATINGS = ("rating_va", "p_max_w", "q_inject_max_var", "q_absorb_max_var")
_SLEEPING, _STARTING, _RUNNING, _THROTTLED = 1, 2, 3, 4  # in model 701; one more in model 103
_PV = 4
_THREE_PHASE = 2
_HEADROOM = 1.25  # a scale factor holds this much more than the rating, so that it never moves
_DEFAULT_NOMINAL_V = 230.0  # only for choosing scale factors

_Points = dict[tuple[int, str], float | None]


def put_totals(image: RegisterImage, models: Models, fleet: Totals) -> None:
    nominal_v = fleet.nominal_voltage_v or _DEFAULT_NOMINAL_V
    p_w, q_var, phase_v = fleet.p_w, fleet.q_var, fleet.voltage_v
    s_va = None if p_w is None else hypot(p_w, q_var or 0.0)
    current_a = s_va / phase_v if s_va is not None and phase_v else None  # all phases together
    line_v = phase_v and sqrt(3) * phase_v
    for points, largest in (
        (_ratings(fleet), 1),
        (
            _each("W", "W", p_w) | _each("VAr", "Var", q_var) | _each("VA", "VA", s_va),
            fleet.rating_va,
        ),
        (
            _each("PhVphA PhVphB PhVphC", "LNV VL1 VL2 VL3", phase_v)
            | _each("PPVphAB PPVphBC PPVphCA", "LLV", line_v),
            sqrt(3) * nominal_v,
        ),
        (
            _each("A", "A", current_a) | _each("AphA AphB AphC", "", current_a and current_a / 3),
            fleet.rating_va / nominal_v,
        ),
        (_each("Hz", "Hz", fleet.frequency_hz), 60),
        (_state(fleet), 1),
    ):
        put_points(image, models, points, _HEADROOM * largest)


def _each(in_103: str, in_701: str, value: float | None) -> _Points:
    names = [(103, name) for name in in_103.split()] + [(701, name) for name in in_701.split()]
    return dict.fromkeys(names, value)


def _ratings(fleet: Totals) -> _Points:
    points: _Points = {(120, "DERTyp"): _PV}
    points |= dict.fromkeys([(121, "VRef"), (702, "VNomRtg")], fleet.nominal_voltage_v)
    for rating in _RATINGS:
        value = getattr(fleet, rating) if fleet.rating_va else None
        for point in RATING_POINTS[rating]:
            points[point] = -value if value and point[1].endswith("Q4") else value
    return points


def _state(fleet: Totals) -> _Points:
    state = _THROTTLED if fleet.curtailing else _RUNNING
    if fleet.asleep or fleet.p_w is None:
        state = _SLEEPING if fleet.asleep else _STARTING
    return {
        (103, "St"): state + 1,
        (103, "StVnd"): fleet.unheard,
        (103, "Evt1"): 0,
        (103, "Evt2"): 0,
        (701, "ACType"): _THREE_PHASE,
        (701, "St"): 1,
        (701, "InvSt"): state,
        (701, "ConnSt"): state >= _RUNNING,
        (701, "Alrm"): 0,
    }
