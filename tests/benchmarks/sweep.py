"""The sweep over random combinations of the options, at its full length."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from tests.sweep.cases import random_case
from tests.sweep.run import ENDINGS, check_case

from .timing import heading, row


def _ending_of(seed):
    try:
        with threadpool_limits(1):
            return check_case(seed)
    except Exception as error:
        print(f"Seed {seed} fails with {error!r}: {random_case(seed)}", flush=True)
        return "failed"


def sweep(cases=2000):
    with ProcessPoolExecutor() as pool:
        endings = Counter(pool.map(_ending_of, range(cases)))
    heading(f"{cases:,} random combinations of the options", "ending", "cases")
    for ending in (*ENDINGS, "failed"):
        row(ending, endings[ending])
