"""The simulated plant, and the bench that runs nodes against it in virtual time."""
