import argparse
import sys

from tests.campaign.cases import CASES
from tests.campaign.harness import run_seed

parser = argparse.ArgumentParser(prog="python -m tests.campaign")
parser.add_argument("--case", choices=[case.name for case in CASES], action="append")
parser.add_argument("--first", type=int, default=0)
parser.add_argument("--seeds", type=int, default=100)
arguments = parser.parse_args()

failures = 0
for case in CASES:
    if arguments.case and case.name not in arguments.case:
        continue
    gaps = []
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        try:
            gaps.append(run_seed(case, seed))
        except AssertionError as error:
            failures += 1
            print(error, file=sys.stderr)
    worst = f"; the worst ended {max(gaps):.2%} away, of {case.allowed_gap:.2%}" if gaps else ""
    print(f"{case.name}: {len(gaps)} of {arguments.seeds} seeds passed{worst}", flush=True)
sys.exit(1 if failures else 0)
