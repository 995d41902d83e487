"""A scenario: a plant, a law, and what happens to them."""

from simulator.scenario.load import Scenario, builtin_scenarios, load_scenario, read_scenario

__all__ = ["Scenario", "builtin_scenarios", "load_scenario", "read_scenario"]
