"""Usage: python -m tests.fuzz SEARCH [draws [first seed]]."""

import collections
import functools
import multiprocessing
import os
import sys

from .searches import SEARCHES, checked

_WORKERS = int(os.environ.get("FUZZ_WORKERS", os.cpu_count()))


def batches(search, count, first):
    """Divide the draws into ranges of seeds. A seed of the programs is several draws."""
    size_of = getattr(search, "batch_size", lambda seed: 1)
    while count > 0:
        seeds = range(first, first + min(search.BATCH, count))
        first, count = seeds.stop, count - sum(map(size_of, seeds))
        yield seeds


def main(name, count=2000, first=0):
    search, totals = SEARCHES[name], collections.Counter()
    # Workers are renewed, since compiled programs pile up.
    with multiprocessing.get_context("spawn").Pool(_WORKERS, maxtasksperchild=2) as pool:
        for found in pool.imap(functools.partial(checked, name), batches(search, count, first)):
            totals.update(verdict for verdict, _ in found)
            for verdict, detail in found:
                if verdict != "right" and detail:
                    print(f"{verdict}: {detail}")
            print(f"{name} so far: {dict(totals)}", flush=True)
    return any(totals[fault] for fault in search.FAULTS)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], *map(int, sys.argv[2:])))
