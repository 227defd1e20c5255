"""How near stochastic gradient and Adam come to the optimum in three passes."""

import numpy as np

import kronmanifold as km
from tests.support import METRICS, ar_factors, draw, error, wishart_factors

from .timing import heading, row

DIMS = (8, 6)
COUNT = 4000
PASSES = 3
SEEDS = range(12)
DEFAULTS = {"stochastic gradient": km.StochasticGradient, "Adam": km.Adam}


def truth_of(seed):
    """Wishart factors for an even seed, and for an odd one AR(1) at 0.5, 0.7 or 0.9."""
    if seed % 2 == 0:
        return wishart_factors(DIMS, seed)
    return ar_factors(DIMS, (0.5, 0.7, 0.9)[seed % 3])


def outcome(optimizer, seed, metric="pullback", unit=1):
    """The error ratio after three passes and after three evaluations, and the passes' work."""
    truth = truth_of(seed)
    truth[0] *= unit**2
    problem = km.VariationalProblem(draw(truth, COUNT, 100 + seed), metric=metric)
    within_budget = []

    def keep(point):
        if problem.objective.work.evaluations <= PASSES:
            within_budget.append(point)

    start = [np.eye(size) for size in DIMS]
    result = optimizer.run(problem, initial_point=start, callback=keep, whole_cost=False)
    work = problem.objective.work.evaluations
    optimum = km.FlipFlop().run(problem).point
    statistical = error(optimum, truth)
    ratios = [error(point, optimum) / statistical for point in (result.point, within_budget[-1])]
    return *ratios, work


def cells(kind, *, metric="pullback", unit=1, **options):
    """The median and the largest over the seeds, of each of `outcome`'s figures."""
    outcomes = [
        outcome(kind(max_passes=PASSES, rng=seed, **options), seed, metric, unit) for seed in SEEDS
    ]
    return [f"{np.median(one):.2f} ({max(one):.2f})" for one in zip(*outcomes, strict=True)]


def three_passes():
    heading(
        "The error to the optimum over the optimum's own error: median (largest)",
        "optimizer",
        "after three passes",
        "after three evaluations",
        "evaluations in three passes",
    )
    for name, kind in DEFAULTS.items():
        row(name, *cells(kind))
    by_hand = cells(km.StochasticGradient, step_size=lambda t: 2 / (t + 4), batch_size=40)
    row("stochastic gradient, steps of 2/(t + 4) on batches of 40", *by_hand)

    units = {"as drawn": 1, "times 1e-6": 1e-6, "times 1e6": 1e6}
    heading("The same after three passes, by the data's units", "metric", "optimizer", *units)
    for metric in METRICS:
        for name, kind in DEFAULTS.items():
            row(metric, name, *(cells(kind, metric=metric, unit=u)[0] for u in units.values()))
