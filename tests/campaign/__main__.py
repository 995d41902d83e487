import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small

from tests.campaign.cases import CASES
from tests.campaign.harness import run_seed

BY_NAME = {case.name: case for case in CASES}


def attempt(name, seed):
    """The gap or else the failure, and the CPU time."""
    began_s = time.process_time()
    try:
        return run_seed(BY_NAME[name], seed), None, time.process_time() - began_s
    except AssertionError as error:
        return None, str(error), time.process_time() - began_s


def run_case(case, seeds, pool):
    """Whether every seed passed."""
    names, gaps, cpu_s = [case.name] * len(seeds), [], 0.0
    outcomes = pool.map(attempt, names, seeds, chunksize=5) if pool else map(attempt, names, seeds)
    for gap, failure, seed_cpu_s in outcomes:
        cpu_s += seed_cpu_s
        if failure:
            print(failure, file=sys.stderr)
        else:
            gaps.append(gap)
    worst = f"; the worst ended {max(gaps):.2%} away, of {case.allowed_gap:.2%}" if gaps else ""
    passed = f"{len(gaps)} of {len(seeds)} seeds passed in {cpu_s:.0f} s of CPU"
    print(f"{case.name}: {passed}{worst}", flush=True)
    return len(gaps) == len(seeds)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign")
    parser.add_argument("--case", choices=list(BY_NAME), action="append")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=100, help="for each case")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1")
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    with ProcessPoolExecutor(arguments.jobs) if arguments.jobs > 1 else nullcontext() as pool:
        passed = [run_case(BY_NAME[name], seeds, pool) for name in arguments.case or BY_NAME]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
