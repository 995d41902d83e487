"""The seeded fault campaign, in virtual time. `make campaign` runs a long one."""
