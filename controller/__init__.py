"""The node and the coordinator: cores without I/O, and the shells that run them."""

VERSION = "0.1.0"
