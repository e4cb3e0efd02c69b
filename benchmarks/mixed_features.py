"""Mix two to four features, and take each problem through every public operation.

python benchmarks/mixed_features.py [--count 1000] [--first 0] [--seeds 3 17] [--jobs 2]

It fails on any raw exception, and on any disagreement between two ways to the same result.
"""

from __future__ import annotations

import argparse
import os
import re
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from mixed.operations import trial


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="run these alone")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=2, help="seconds a solve")
    options = parser.parse_args()
    seeds, reports = options.seeds or range(options.first, options.first + options.count), []
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(options.jobs) as pool:
        os.environ |= {"OCPKIT_CACHE": cache, "OMP_NUM_THREADS": "1"}
        for report in pool.map(partial(trial, time_limit=options.time_limit), seeds):
            reports.append(report)
            for kind, texts in (("FAULT", report.faults), ("unverified", report.unverified)):
                for text in texts:
                    print(f"{report.seed} {kind} [{' '.join(report.features)}] {text}", flush=True)
    refusals = Counter(re.sub(r"[\d.]*\d", "N", text) for r in reports for text in r.refusals)
    for text, count in refusals.most_common():
        print(f"{count:5} refused {text}")
    faulty, missed = sum(bool(r.faults) for r in reports), sum(len(r.unverified) for r in reports)
    print(
        f"{len(reports)} problems, {faulty} with a fault. {missed} of "
        f"{sum(r.solves for r in reports)} adaptive solves were not verified."
    )
    return int(faulty > 0)


if __name__ == "__main__":
    sys.exit(main())
