"""From a scenario and its forecast to a plan, before anything runs."""
