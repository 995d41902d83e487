"""AC grids: the model, the files that describe one, its power flow and its sensitivities."""
