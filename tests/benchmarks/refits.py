"""What missing values, tails, `diagnose`, long modes and threads cost, in plain fits."""

import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import scipy.signal

import kronmanifold as km
from kronmanifold._model import preparation
from tests.support import draw, error, heavy_tailed, simulate, wishart_factors, with_gaps

from .jobs import real_array
from .timing import heading, medians, peak_bytes, row
from .workloads import WORKLOADS, workloads


def against_plain_fits():
    heading("The cost of each option", "data", "with", "plain ms", "ms", "ratio")
    rng = np.random.default_rng(0)
    Y = draw([(half := rng.normal(size=(d, d + 5))) @ half.T / (d + 5) for d in (32, 64)], 100)
    bad = np.where(rng.random((100, 32, 1)).argsort(axis=1) < 2, np.nan, Y)
    eeg, paper = WORKLOADS["EEG-sized"](), WORKLOADS["the paper's"]()
    for plain, name, run in [
        (Y, "two bad channels a trial", partial(km.fit, bad)),
        (Y, "10% missing at random", partial(km.fit, with_gaps(Y, 0.1))),
        (eeg, "t tails, on normal data", partial(km.fit, eeg, tails="t")),
        (eeg, "t tails, on t(4) data", partial(km.fit, heavy_tailed(eeg, 4), tails="t")),
        (paper, "`diagnose`, all 199 draws", partial(km.diagnose, heavy_tailed(paper, 4), rng=0)),
    ]:
        base, own = medians(partial(km.fit, plain), run, rounds=3)
        row(plain.shape, name, f"{1e3 * base:,.1f}", f"{1e3 * own:,.0f}", f"{own / base:,.1f}")


def whole_analysis():
    """The steps of an analysis of a small table with missing values, and an optimizer's step."""
    heading("A whole analysis", "data", "call", "ms")
    table = real_array("pbc.npz")
    epochs = real_array("p300.npz")[:200]
    rich = {"tails": "t", "noise": "diagonal"}
    with warnings.catch_warnings(action="ignore"):
        problem = km.LikelihoodProblem(epochs, tails=5)
        points = itertools.cycle([problem.manifold.random_point() for _ in range(20)])
        calls = {
            "`fit`": partial(km.fit, table),
            "`fit` with t tails and diagonal noise": partial(km.fit, table, **rich),
            "`diagnose`": partial(km.diagnose, table, rng=0),
            "`select`, with its default candidates": partial(km.select, table, rng=0),
        }
        for name, call in calls.items():
            [seconds] = medians(call, rounds=3)
            row("`pbc.npz`", name, f"{1e3 * seconds:,.0f}")
        [seconds] = medians(lambda: problem.riemannian_gradient(next(points)))
    name = "one cost and gradient of `LikelihoodProblem` with t tails"
    row("200 epochs of `p300.npz`", name, f"{1e3 * seconds:,.1f}")


def very_many_gaps():
    columns = (
        "missing in an observation",
        "seconds",
        "over a complete fit",
        "memory over the data",
        "error over a complete fit's",
    )
    heading("Scattered missing values in (10; 100, 100, 100)", *columns)
    Y = draw(truth := wishart_factors((100, 100, 100)), 10)
    [base], least = medians(partial(km.fit, Y), rounds=3), error(km.fit(Y).covariance, truth)
    for share in 0.01, 0.1:
        gappy, fits, start = with_gaps(Y, share), [], time.perf_counter()
        peak = peak_bytes(lambda gappy=gappy, fits=fits: fits.append(km.fit(gappy)))
        seconds, miss = time.perf_counter() - start, error(fits[0].covariance, truth)
        row(
            f"{share * 1e6:,.0f}",
            f"{seconds:.0f}",
            f"{seconds / base:.0f}",
            f"{peak / Y.nbytes:.1f}",
            f"{miss / least:.2f}",
        )


def long_modes():
    heading(
        "A mode of 100,000 levels, in (4; d, 3)",
        "structure",
        "seconds",
        "over 10,000 levels",
        "memory over the data",
    )
    Y = scipy.signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 100_000, 3)), axis=1
    )
    for structure in km.structures.Autoregressive(), km.structures.Antedependent(2):
        fit = partial(km.fit, structure={0: structure})
        short, long = medians(partial(fit, Y[:, :10_000].copy()), partial(fit, Y), rounds=3)
        row(
            f"`{structure}`",
            f"{long:.2f}",
            f"{long / short:.1f}",
            f"{peak_bytes(partial(fit, Y)) / Y.nbytes:.1f}",
        )


def in_threads():
    heading("Four fits of (300; 30, 40)", "in turn, ms", "in two threads, ms", "ratio")
    data = [simulate((30, 40), 300)] * 4
    with ThreadPoolExecutor(2) as pool:
        plain, threaded = medians(
            *(lambda each=each: list(each(km.fit, data)) for each in (map, pool.map))
        )
    row(f"{1e3 * plain:.0f}", f"{1e3 * threaded:.0f}", f"{threaded / plain:.2f}")


def pitfall_checks():
    heading("The checks for pitfalls", "workload", "share of a fit's time")
    check, spent = preparation.warn_of_pitfalls, []

    def timed(*arguments, **options):
        start = time.perf_counter()
        check(*arguments, **options)
        spent.append(time.perf_counter() - start)

    with mock.patch.object(preparation, "warn_of_pitfalls", timed):
        for name, Y in workloads():
            spent.clear()
            [whole] = medians(partial(km.fit, Y), rounds=3)
            row(name, f"{np.median(spent) / whole:.1%}")
