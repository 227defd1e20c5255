"""`fit` beside the textbook flip-flop, stock pymanopt, Gibbs sampling and SciPy."""

import itertools
from functools import partial

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.stats
from pymanopt.manifolds import Product, SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import kronmanifold as km
from tests.support import error, kron, textbook_flip_flop, wishart_factors

from .timing import heading, medians, row
from .workloads import workloads

ACCURACY = 1e-7


def _fewest(run, best, most=400):
    """The least count for which `run(count)` is accurate, found by doubling and bisection."""
    low, high = 0, 2
    while error(run(high), best) > ACCURACY:
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error(run(middle), best) <= ACCURACY else (middle, high)
    return high


def against_textbook():
    columns = ["shape", "baseline sweeps", "baseline ms", "`fit` iterations", "`fit` ms"]
    heading("`fit` against the textbook flip-flop", "workload", *columns, "`fit` error", "ratio")
    ratios = []
    for name, Y in workloads():
        # The baseline is told how many sweeps it needs, so it pays nothing for a stopping rule.
        sweeps = _fewest(partial(textbook_flip_flop, Y), km.mle(Y, tol=1e-11))
        posterior = km.fit(Y)
        gap = error(posterior.covariance, km.fit(Y, tol=1e-11).covariance)
        assert gap <= ACCURACY
        theirs, ours = medians(partial(textbook_flip_flop, Y, sweeps), partial(km.fit, Y))
        ratios.append(theirs / ours)
        times = f"{1e3 * theirs:,.1f}", posterior.iterations, f"{1e3 * ours:,.1f}"
        row(name, Y.shape, sweeps, *times, f"{gap:.0e}", f"{ratios[-1]:.1f}")
    row("geometric mean", *[""] * 6, f"{scipy.stats.gmean(ratios):.1f}")


def _autograd_problem(Y):
    """The Gaussian likelihood on a product of stock manifolds, scaled as our cost is."""
    Y = Y - Y.mean(axis=0)
    dims = Y.shape[1:]
    manifold = Product([SymmetricPositiveDefinite(size) for size in dims])

    @pymanopt.function.autograd(manifold)
    def cost(*factors):
        Z, logdet = Y, 0
        for factor, size in zip(factors, dims, strict=True):
            Z = anp.tensordot(Z, anp.linalg.inv(factor), ([1], [0]))
            logdet += Y[0].size / size * anp.linalg.slogdet(factor)[1]
        return logdet + anp.sum(Z * Y) / len(Y)

    return pymanopt.Problem(manifold, cost)


def against_autograd():
    columns = ["autograd iterations", "autograd ms", "our iterations", "our ms", "ratio"]
    heading("A stock optimizer on either problem", "workload", "optimizer", *columns)
    optimizers = [SteepestDescent, ConjugateGradient, TrustRegions, km.LBFGS]
    for (name, Y), optimizer in itertools.product(workloads(2), optimizers):
        problem = km.VariationalProblem(Y)
        start, best = problem.initial_point(), km.FlipFlop(tol=1e-12).run(problem).point

        def run(make_problem, start, count, Y=Y, optimizer=optimizer):
            if optimizer is km.LBFGS and make_problem is _autograd_problem:
                optimizer = ConjugateGradient  # pymanopt has no L-BFGS.
            stock = optimizer(max_iterations=count, min_gradient_norm=1e-12, verbosity=0)
            with np.errstate(invalid="ignore"):  # Conjugate gradient divides 0 by 0 once it stalls.
                return stock.run(make_problem(Y), initial_point=start).point

        # Each starts from the same covariance, in its own scaling.
        centre = [start[0] * (km.mle(Y).trace() / km.KroneckerMatrix(best).trace()), *start[1:]]
        runs = partial(run, _autograd_problem, centre), partial(run, km.VariationalProblem, start)
        counts = _fewest(runs[0], km.mle(Y, tol=1e-12)), _fewest(runs[1], best)
        theirs, ours = medians(*(partial(r, n or 400) for r, n in zip(runs, counts, strict=True)))
        shown = [count or "stalls short of it" for count in counts]
        times = shown[0], f"{1e3 * theirs:,.0f}", shown[1], f"{1e3 * ours:,.1f}"
        row(name, optimizer.__name__, *times, f"{theirs / ours:.1f}")


def against_gibbs():
    heading("Mean-field against 1,000 Gibbs sweeps", "workload", "`gibbs` ms", "`fit` ms", "ratio")
    for name, Y in workloads(2):
        sample = partial(km.gibbs, Y, draws=1000, warmup=0, chains=1, rng=0)
        theirs, ours = medians(sample, partial(km.fit, Y, family="mean-field"), rounds=3)
        row(name, f"{1e3 * theirs:,.0f}", f"{1e3 * ours:.1f}", f"{theirs / ours:.0f}")


def against_scipy():
    heading("One inverse-Wishart draw at dims (12, 12, 12)", "SciPy ms", "our factor ms", "ratio")
    factors, rng = wishart_factors((12, 12, 12)), np.random.default_rng(0)
    law = km.InverseWishart(1740, km.KroneckerMatrix(factors))
    theirs, ours = medians(
        partial(scipy.stats.invwishart.rvs, 1740, kron(factors), random_state=rng),
        partial(law.rvs_precision_factor, rng=rng),
    )
    row(f"{1e3 * theirs:.0f}", f"{1e3 * ours:.1f}", f"{theirs / ours:.1f}")
