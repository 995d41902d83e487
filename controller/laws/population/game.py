"""The population game itself: the master problem, the costs, and the agents' revision.

Agents are anonymous, so a generator keeps only how many stand on each of the three levels.
"""

from collections.abc import Sequence
from math import floor, log, log1p, sqrt
from random import Random

from controller.laws.population.settings import Costs
from controller.safety import clip

Pair = tuple[float, float]
Triple = tuple[float, float, float]
Counts = tuple[int, int, int]
Moves = tuple[Triple, ...]  # [i][j]: the chance that an agent on level i is next on level j

_NORMAL_FROM = 30  # expected successes


def agents_of(capacity_w: float, levels_w: Pair) -> int:
    return floor(capacity_w / levels_w[1] + 1e-9)


def output_w(counts: Sequence[float], levels_w: Pair) -> float:
    return counts[1] * levels_w[0] + counts[2] * levels_w[1]


def solve_master(mean_w: float, levels_w: Pair, costs: Pair) -> tuple[Triple, float]:
    """The cheapest shares that make `mean_w` for each agent, and the multiplier for each agent.

    It minimises the sum of cost * (level * share)^2. The demand is first cut to what can be made.
    """
    (low_w, high_w), (low_cost, high_cost) = levels_w, costs
    mean_w = clip(mean_w, 0.0, high_w)
    multiplier = -2 * mean_w / (1 / low_cost + 1 / high_cost)
    low, high = -multiplier / (2 * low_cost * low_w), -multiplier / (2 * high_cost * high_w)
    if low + high <= 1:
        return (max(1 - low - high, 0.0), low, high), multiplier
    high = clip((mean_w - low_w) / (high_w - low_w), 0.0, 1.0)
    low = 1 - high
    multiplier = -2 * (high_cost * high_w**2 * high - low_cost * low_w**2 * low) / (high_w - low_w)
    return (0.0, low, high), multiplier


def costs_at(
    shares: Triple, mean_w: float, levels_w: Pair, costs: Pair, pace: float = 1.0
) -> Costs:
    """The Lagrangian's gradient, scaled so that a `pace` of 1 descends quickest."""
    multiplier = solve_master(mean_w, levels_w, costs)[1]
    curvature = sum(2 * cost * level_w**2 for cost, level_w in zip(costs, levels_w, strict=True))
    scale = 3 * pace / curvature  # the number of agents cancels
    low, high = (
        scale * level_w * (2 * cost * level_w * share + multiplier)
        for cost, level_w, share in zip(costs, levels_w, shares[1:], strict=True)
    )
    return Costs(levels_w, shares, (0.0, low, high))


def moves_under(offer: Costs) -> Moves:
    """Agents leave for each cheaper level, in proportion to the saving."""
    rows = []
    for level, (share, own) in enumerate(zip(offer.shares, offer.costs, strict=True)):
        savings = [max(own - other, 0.0) for other in offer.costs]
        whole = max(3 * share, sum(savings))
        row = [saving / whole if share else 0.0 for saving in savings]
        row[level] = max(1 - sum(row), 0.0)
        rows.append((row[0], row[1], row[2]))
    return tuple(rows)


def expected_after(counts: Triple, moves: Moves) -> Triple:
    idle, low, high = (sum(counts[i] * moves[i][j] for i in range(3)) for j in range(3))
    return idle, low, high


def revise(counts: Counts, moves: Moves, random: Random) -> Counts:
    """One multinomial draw for each level."""
    after = list(counts)
    for level, staying in enumerate(counts):
        rest = 1.0
        for other, chance in enumerate(moves[level]):
            if other != level and chance > 0 and staying:
                leaving = binomial(staying, chance / max(rest, chance), random)
                staying, rest = staying - leaving, rest - chance
                after[level] -= leaving
                after[other] += leaving
    return after[0], after[1], after[2]


def seat(agents: int, shares: Triple, random: Random) -> Counts:
    """Agents in the given proportions, rounded at random so that small generators add no bias."""
    whole, offset = sum(shares) or 1.0, random.random()
    high = min(floor(agents * shares[2] / whole + offset), agents)
    active = min(floor(agents * (shares[1] + shares[2]) / whole + offset), agents)
    return agents - active, active - high, high


def binomial(trials: int, chance: float, random: Random) -> int:
    """In bounded time, however many trials. Python's own needs 3.12, and a node has no numpy."""
    if chance > 0.5:
        return trials - binomial(trials, 1 - chance, random)
    mean = trials * chance
    if mean >= _NORMAL_FROM:
        return min(max(round(random.gauss(mean, sqrt(mean * (1 - chance)))), 0), trials)
    if mean < 1e-12:
        return 0
    successes, used = -1, 0
    while used <= trials:  # the gaps between successes are geometric
        used += floor(log(1 - random.random()) / log1p(-chance)) + 1
        successes += 1
    return successes
