"""The simulated plant, and the bench that runs nodes against it in virtual time."""

import protocols  # noqa: F401  (keeps the old module paths importing)
