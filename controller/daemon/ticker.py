"""A drift-free cycle that skips rather than piles up."""

import asyncio
import math

_OVERRUNS_FOR_ALARM = 3
_CALM_CYCLES = 10


class Ticker:
    """Cycles start on a fixed grid of the monotonic clock. One that overruns costs whole slots."""

    def __init__(self, period_s: float) -> None:
        self.period_s = period_s
        self.cycles = 0
        self.overruns = 0
        self.cycle_s = 0.0  # how long the last cycle's work took
        self.busy_s = 0.0  # and that of all cycles
        self.lateness_s = 0.0  # how long after its slot the present cycle began
        self.began_s: float | None = None
        self._slot_s = 0.0
        self._recent_overruns = 0
        self._calm_cycles = 0
        self._slowest_s = 0.0

    async def next(self) -> None:
        """End the present cycle and wait for the next. The first starts at once."""
        clock = asyncio.get_running_loop().time
        now_s = clock()
        if self.began_s is None:
            self._slot_s = now_s
        else:
            self.cycles += 1
            self.cycle_s = now_s - self.began_s
            self.busy_s += self.cycle_s
            slots = max(math.ceil((now_s - self._slot_s) / self.period_s), 1)
            self._count(overran=slots > 1)
            self._slot_s += slots * self.period_s
            await asyncio.sleep(self._slot_s - now_s)
        self.began_s = clock()
        self.lateness_s = self.began_s - self._slot_s

    def alarms(self) -> tuple[tuple[str, str], ...]:
        if self._recent_overruns < _OVERRUNS_FOR_ALARM:
            return ()
        reason = (
            f"the cycle is stretched: it takes up to {self._slowest_s:.3g} s, "
            f"and period_s is {self.period_s:g}; the device or the host is too slow for it"
        )
        return (("slow-cycle", reason),)

    def _count(self, overran: bool) -> None:
        if overran:
            self.overruns += 1
            self._recent_overruns += 1
            self._calm_cycles = 0
            self._slowest_s = max(self._slowest_s, self.cycle_s + self.lateness_s)
        else:
            self._calm_cycles += 1
            if self._calm_cycles >= _CALM_CYCLES:
                self._recent_overruns, self._slowest_s = 0, 0.0
