"""The local rule: how it is written, and how a node follows it. A node imports only `control`."""
