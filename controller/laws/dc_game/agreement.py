"""When a negotiation has ended, as far as one bus can tell from voltages alone."""

from controller.saved_state import saved_as

ROUNDS = 10  # longer than a lost neighbour's last message stays good by default


@saved_as(
    "dc-game.agreement",
    voltage_pu="voltage_pu",
    open_rounds="open_rounds",
    marks_pu="_marks_pu",
    still_rounds="_still_rounds",
)
class Agreement:
    """A small step proves little, so the proposals must stand still for several rounds."""

    def __init__(self, tolerance_pu: float) -> None:
        self.voltage_pu: float | None = None  # the own one, as last agreed
        self.open_rounds = 0  # since then
        self._tolerance_pu = tolerance_pu
        self._marks_pu: list[float] = []
        self._still_rounds = 0

    def observe(self, own_pu: float, neighbours_pu: list[float]) -> None:
        proposals_pu = [own_pu, *neighbours_pu]
        moves = (abs(now - mark) for now, mark in zip(proposals_pu, self._marks_pu, strict=False))
        self.open_rounds += 1
        if self._marks_pu and max(moves) <= self._tolerance_pu:
            self._still_rounds += 1
            if self._still_rounds < ROUNDS:
                return
            self.voltage_pu, self.open_rounds = own_pu, 0
        self._marks_pu, self._still_rounds = proposals_pu, 0

    def cancel(self) -> None:
        self.voltage_pu, self._marks_pu = None, []
