"""Networked microgrids on a two-stage plan. See docs/laws/schedule.md."""

from controller.laws.schedule.node import Schedule

LAW = Schedule
