"""Dispatch of active power by a population game. See docs/laws/population.md."""

from controller.laws.population.node import Population

LAW = Population
