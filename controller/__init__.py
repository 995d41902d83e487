"""The node and the coordinator: cores without I/O, and the daemons that run them."""

import protocols  # noqa: F401  (keeps the old module paths importing)

VERSION = "0.2.0"
