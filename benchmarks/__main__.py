"""python -m benchmarks [GROUP ...] prints a Markdown table. It needs Linux and Mosquitto."""

import argparse
import importlib
import os
import platform
import sys
import tempfile
from pathlib import Path

GROUPS = (
    "daemon",
    "step",
    "scale",
    "growth",
    "fleet",
    "outages",
    "solvers",
    "optimum",
    "days",
    "opendss",
    "inverters",
    "series",
    "year",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of: {', '.join(GROUPS)}")
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"no group {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print("| what | measured | beside | target | met |\n| --- | --- | --- | --- | --- |")
    missed = 0
    for group in groups:
        with tempfile.TemporaryDirectory(prefix="voltmesh-bench-") as folder:
            for row in importlib.import_module(f"benchmarks.{group}").rows(Path(folder)):
                print(row, flush=True)
                missed += row.met is False
    print(f"\nTargets missed: {missed}", file=sys.stderr)


main()
