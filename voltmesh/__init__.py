"""What people touch: the command line, provisioning, the demo, the monitor and reports."""
