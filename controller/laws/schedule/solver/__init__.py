"""The linear programs that the planner and the live redispatch share."""
