"""The two ways from a demand to an offer: the game, and the sub-gradient baseline."""

from collections import deque
from collections.abc import Mapping

from msgspec import Struct

from controller.laws.population import game
from controller.laws.population.settings import Bid, Costs, OperatorSettings, Price
from controller.safety import clip

_DEFAULT_LOOP_GAIN = 0.4
_LEAST_FREE_PART = 0.1
# The full pace overshoots and corrects itself. It rings when a lost tick spoils the prediction.
_PACE_WHEN_LATE = 0.7


class Player(Struct, frozen=True):
    """A generator that follows the signal, with its figures cut to its listed capacity."""

    bid: Bid
    capacity_w: float
    unanswered: int  # ticks that were sent after the one which its bid answers
    heading_w: float  # its measured output, plus the change that is already on its way
    is_bound: bool  # by the voltage or its sun: it would make no more if its agents asked


class GameMethod:
    def __init__(self, settings: OperatorSettings, ticks: int) -> None:
        self._settings = settings
        self._moves: deque[game.Moves] = deque(maxlen=ticks)  # newest first
        self._extra_w: float | None = None

    def opening(self, part: float, mean_capacity_w: float) -> Costs:
        """For when nobody plays yet: it seats newcomers to make that part of their capacity."""
        levels_w, self._extra_w = self._settings.levels_w, None
        mean_w = part * levels_w[1]
        return self._announce(game.solve_master(mean_w, levels_w, self._settings.costs)[0], mean_w)

    def offer(self, players: Mapping[str, Player], demand_w: float) -> Costs:
        idle, low, high = self._predicted_counts(players)
        if not (agents := idle + low + high):
            return self.opening(0.0, 0.0)
        mean_w = (demand_w + self._integrate(players, demand_w, agents)) / agents
        late = sum(player.unanswered > 0 for player in players.values()) / len(players)
        pace = 1 - late * (1 - _PACE_WHEN_LATE)
        return self._announce((idle / agents, low / agents, high / agents), mean_w, pace)

    def _announce(self, shares: game.Triple, mean_w: float, pace: float = 1.0) -> Costs:
        offer = game.costs_at(shares, mean_w, self._settings.levels_w, self._settings.costs, pace)
        self._moves.appendleft(game.moves_under(offer))
        return offer

    def _predicted_counts(self, players: Mapping[str, Player]) -> game.Triple:
        """The counts once every tick that is under way has been answered.

        Costs for stale counts would order the same moves again, and the fleet would oscillate.
        """
        by_age = [[0.0, 0.0, 0.0] for _ in range(len(self._moves) + 1)]
        for player in players.values():
            for level, count in enumerate(player.bid.agents):
                by_age[min(player.unanswered, len(self._moves))][level] += count
        counts: game.Triple = (0.0, 0.0, 0.0)
        for age in reversed(range(len(by_age))):
            idle, low, high = by_age[age]
            counts = (counts[0] + idle, counts[1] + low, counts[2] + high)
            if age:
                counts = game.expected_after(counts, self._moves[age - 1])
        return counts

    def _integrate(self, players: Mapping[str, Player], demand_w: float, agents: float) -> float:
        """What the master problem must be asked for beyond the demand, for the output to meet it.

        Only the shortfall that the game is not about to close is integrated, so a start or a
        step winds nothing up.
        """
        levels_w, gain = self._settings.levels_w, self._settings.integrator_gain
        if not gain:
            return 0.0
        everyone = players.values()
        wish_w = sum(game.output_w(player.bid.agents, levels_w) for player in everyone)
        heading_w = sum(player.heading_w for player in everyone)
        free = sum(sum(player.bid.agents) for player in everyone if not player.is_bound) / agents
        needed_w = wish_w - demand_w + (demand_w - heading_w) / max(free, _LEAST_FREE_PART)
        before_w = wish_w - heading_w if self._extra_w is None else self._extra_w
        extra_w = before_w + gain * (needed_w - before_w)
        self._extra_w = clip(extra_w, -demand_w, agents * levels_w[1] - demand_w)
        return self._extra_w


class SubGradientMethod:
    def __init__(self, settings: OperatorSettings) -> None:
        self._step = settings.price_step
        self._price: float | None = None

    def opening(self, part: float, mean_capacity_w: float) -> Price:
        self._price = None
        return Price(2 * part * mean_capacity_w / 1e3)

    def offer(self, players: Mapping[str, Player], demand_w: float) -> Price:
        everyone = players.values()
        if self._price is None:
            self._price = 2 * max(player.bid.request_w for player in everyone) / 1e3
        step = self._step or _DEFAULT_LOOP_GAIN / len(players)
        shortfall_kw = (demand_w - sum(player.heading_w for player in everyone)) / 1e3
        highest = 2 * max(player.capacity_w for player in everyone) / 1e3
        self._price = clip(self._price + step * shortfall_kw, 0.0, highest)
        return Price(self._price)
