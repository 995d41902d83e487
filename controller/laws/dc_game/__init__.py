"""Selfish voltage setpoints on a DC grid. See docs/laws/dc-game.md."""

from controller.laws.dc_game.node import DcGame

LAW = DcGame
