"""Runs in virtual time, one or many, and the tables, files and report that come of them."""
