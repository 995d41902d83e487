"""The seeded fault campaign, in virtual time. `make campaign ARGS="--seeds 1000"` runs a long one."""
