"""One bus's move, against a search of the paper's cost over its constraints as written."""

import re
from random import Random

import numpy as np
import pytest
from msgspec import structs

from controller.laws.dc_game.agreement import Agreement
from controller.laws.dc_game.player import Player
from controller.laws.dc_game.settings import DcGameSettings, Link
from protocols.errors import FieldError

BAND_PU = (0.95, 1.05)


def settings_of(*lines, **weights):
    """A volt and a watt are one per unit. Each line is its resistance and its current limit."""
    links = tuple(Link(f"n{index}", *line) for index, line in enumerate(lines))
    given = {"check_convergence": False, **weights}
    return DcGameSettings(
        role="converter", neighbours=links, base_kw=1e-3, base_voltage_v=1, **given
    )


def move_of(settings, voltages_pu, load, most):
    player = Player(settings, BAND_PU)
    powered = tuple(player.voltage_at(limit - load, voltages_pu) for limit in (0, most))
    return player.respond(voltages_pu, powered)


def drawn_settings(draw):
    lines = [(draw.uniform(0.01, 0.2), draw.choice([None, draw.uniform(0.2, 1)])) for _ in "abc"]
    return settings_of(
        *lines,
        energy_price=draw.uniform(0, 6),
        voltage_weight=10 ** draw.uniform(0, 3),
        loss_weight=draw.uniform(0, 2),
        running_cost=draw.uniform(0, 1),
        voltage_ref_pu=draw.uniform(0.96, 1.04),
    )


def test_a_move_is_the_cheapest_allowed_voltage_whether_the_cost_is_convex_or_concave():
    draw, seen = Random(2), set()
    u = np.linspace(*BAND_PU, 10_001)[:, None]
    for _ in range(400):
        s, load, most = drawn_settings(draw), draw.uniform(0, 0.5), draw.uniform(0.5, 2)
        level_pu = draw.uniform(0.93, 1.06)
        others = [level_pu + draw.uniform(-0.02, 0.02) for _ in s.neighbours]
        r = np.array([link.r_ohm for link in s.neighbours])
        currents = (u - others) / r
        made = (u * currents).sum(axis=1) + load
        cost = (
            s.energy_price * (load - made)
            + s.voltage_weight * (s.voltage_ref_pu - u[:, 0]) ** 2
            + s.loss_weight * (currents**2 * r).sum(axis=1)
            + s.running_cost * made
        )
        limits = [link.max_current_a or np.inf for link in s.neighbours]
        allowed = (np.abs(currents) <= limits).all(axis=1) & (made >= 0) & (made <= most)
        move = move_of(s, others, load, most)
        if allowed.any():
            best_pu = u[np.where(allowed, cost, np.inf).argmin(), 0]
            assert (move.voltage_pu, move.conflict) == (pytest.approx(best_pu, abs=2e-5), None)
            seen.add((s.alpha > 0, bool(best_pu > u[allowed].mean())))
        else:
            own = move.voltage_pu
            assert -1e-9 <= own * ((own - np.array(others)) / r).sum() + load <= most + 1e-9
            seen.add(move.conflict is not None and "conflict")
    assert seen >= {(True, True), (True, False), (False, True), "conflict"}


@pytest.mark.parametrize(("neighbour_pu", "end_pu"), [(1.0, 1.05), (2.2, 0.95)])
def test_a_concave_cost_can_be_lowest_at_either_end(neighbour_pu, end_pu):
    """With no other weight the cost is -10 U (U - neighbour), which peaks at half the neighbour."""
    settings = settings_of((0.1, None), voltage_weight=0, loss_weight=0, running_cost=0)
    move = Player(settings, BAND_PU).respond([neighbour_pu], (0.0, 2.0))
    assert move.voltage_pu == end_pu


def test_the_band_gives_way_to_a_current_and_both_to_the_power():
    line = settings_of((0.1, 0.5))
    held = move_of(line, [0.85], load=0, most=10)
    assert held.voltage_pu == pytest.approx(0.90)
    assert "current to n0" in held.conflict
    starved = move_of(line, [1.0], load=1.0, most=0.1)
    assert starved.voltage_pu == pytest.approx(0.9)  # it imports 0.9, at twice the line's limit
    assert "at its most power" in starved.conflict


def test_the_check_passes_exactly_the_weights_that_contract_and_its_advice_works():
    draw, refused = Random(3), 0
    for _ in range(300):
        settings = drawn_settings(draw)
        keys = structs.asdict(settings) | {"check_convergence": True}
        g = sum(1 / link.r_ohm for link in settings.neighbours)
        margin = settings.loss_weight + settings.running_cost - settings.energy_price
        alpha, gamma = settings.voltage_weight + margin * g, margin + settings.loss_weight
        if 2 * alpha / g > abs(gamma):
            DcGameSettings(**keys)
            continue
        with pytest.raises(FieldError, match="may not converge") as error:
            DcGameSettings(**keys)
        advice = re.findall(r"(voltage_weight|energy_price) to (\S+) or", str(error.value))
        assert len(advice) == 2
        for key, value in advice:
            DcGameSettings(**keys | {key: float(value)})
            with pytest.raises(FieldError):
                DcGameSettings(**keys | {key: float(value) * (1.03 if "price" in key else 0.97)})
        refused += 1
    assert 50 < refused < 250


@pytest.mark.parametrize(
    ("neighbour_at", "agreed_pu"),
    [(lambda _: 1.0, 1.02), (lambda n: 1 + 2e-6 * n, None), (lambda n: 1 + 1e-4 * (n % 2), None)],
    ids=["still", "creeping", "swinging"],
)
def test_there_is_no_agreement_while_a_neighbour_moves(neighbour_at, agreed_pu):
    agreement = Agreement(1e-5)
    for round_ in range(100):
        agreement.observe(1.02, [neighbour_at(round_)])
    assert agreement.voltage_pu == agreed_pu
