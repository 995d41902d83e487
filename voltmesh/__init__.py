"""What people touch: the command line, provisioning, the demo, the monitor and reports."""

from voltmesh.shadowing import shadowing_file

if shadowing_file() is None:  # otherwise the command explains it
    import protocols  # noqa: F401  (keeps the old module paths importing)
