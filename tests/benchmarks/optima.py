"""Whether LowRank and Matern reach the best optimum that a general optimiser finds."""

import numpy as np

from tests.structures.rival import REGIMES, TWINS, random_case

from .timing import heading, row

RESTARTS = 6
# Log likelihoods that are nearer than this count as equal.
MARGIN = 0.01


def optima(cases=40):
    heading(
        f"mle against L-BFGS-B from {RESTARTS} random starts, on {cases} cases in each row",
        "structure",
        "data",
        "mle lower",
        "by at most",
        "mle higher",
        "warned",
    )
    for name in TWINS:
        for regime in REGIMES:
            shortfalls = np.empty(cases)
            warned = 0
            for seed in range(cases):
                case = random_case(name, regime, seed)
                cost, said = case.cost_of_mle()
                rival = case.best_of_restarts(RESTARTS, np.random.default_rng(seed))
                shortfalls[seed] = cost - rival
                warned += bool(said)
            lower = (shortfalls > MARGIN).sum()
            higher = (shortfalls < -MARGIN).sum()
            row(name, regime, lower, f"{max(shortfalls.max(), 0):.2f}", higher, warned)
