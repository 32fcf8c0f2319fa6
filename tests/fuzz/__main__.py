"""Usage: python -m tests.fuzz [programs [first seed]]."""

import collections
import multiprocessing
import os
import sys

from .. import conftest  # noqa: F401  (the tests' settings, which compile faster)
from .compare import FAULTS, batch_size, check

_WORKERS = int(os.environ.get("FUZZ_WORKERS", os.cpu_count()))


def main(count=2000, first=0):
    seeds, programs, totals = [], 0, collections.Counter()
    while sum(map(batch_size, seeds)) < count:
        seeds.append(first + len(seeds))
    # Workers are renewed, since compiled programs pile up.
    with multiprocessing.get_context("spawn").Pool(_WORKERS, maxtasksperchild=20) as pool:
        for seed, found in zip(seeds, pool.imap(check, seeds), strict=True):
            programs += batch_size(seed)
            totals.update(verdict for verdict, _ in found)
            for verdict, detail in found:
                if verdict in (*FAULTS, "ill-conditioned"):
                    print(f"{verdict}: {detail}", flush=True)
            if seed % 10 == 9 or seed == seeds[-1]:
                print(f"{programs} programs: {dict(totals)}", flush=True)
    return any(totals[fault] for fault in FAULTS)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
