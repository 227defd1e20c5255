"""A signal plus noise: its intervals, its detection, its predictions, its cost and its solvers."""

import math
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from tensorly.datasets import load_indian_pines

import kronmanifold as km
from kronmanifold._model.noise_fit import on_fixed_bound
from kronmanifold._model.solution import Settings
from tests.calibration.noise import Setting, coverage, detections
from tests.support import DATA, PAPER_DIMS, simulate, with_gaps

from .statistics import real_arrays
from .timing import heading, medians, peak_bytes, row
from .workloads import WORKLOADS

_MOST_EVALUATIONS = 1000
# Each has its setting and its number of datasets.
INTERVALS = {
    "n = 200, no noise in the model": (Setting(200, noise=None), 200),
    "n = 30": (Setting(30), 200),
    "n = 200": (Setting(200), 200),
    "n = 1,000": (Setting(1000), 200),
    "n = 30, constant": (Setting(30, "constant"), 200),
    "n = 200, constant": (Setting(200, "constant"), 200),
    "n = 1,000, constant": (Setting(1000, "constant"), 200),
    "n = 200, t(4) tails": (Setting(200, df=4), 200),
    "n = 200, 20% missing": (Setting(200, missing=0.2), 100),
    "n = 30, AR(1)": (Setting(30, structure="ar1"), 200),
    "n = 200, AR(1)": (Setting(200, structure="ar1"), 200),
    "n = 200, AR(1), t(4) tails": (Setting(200, structure="ar1", df=4), 200),
    "n = 30, AR(1), 20% missing": (Setting(30, structure="ar1", missing=0.2), 200),
    "n = 30, default intervals": (Setting(30, intervals=None), 100),
    "n = 30, AR(1), default intervals": (Setting(30, structure="ar1", intervals=None), 100),
}


def intervals():
    heading(
        "The first mode's correlations between neighbours, which are 0.8, and their 95% intervals",
        "data and fit",
        "datasets",
        "noise detected",
        "mean estimate",
        "coverage",
        "width",
        "coverage of the variance",
    )
    for name, (setting, repeats) in INTERVALS.items():
        found = coverage(setting, repeats)
        row(
            name,
            repeats,
            f"{found.detected:.0%}",
            f"{found.estimate:.3f}",
            f"{found.covered:.1%}",
            f"{found.width:.3f}",
            "" if math.isnan(found.variance_covered) else f"{found.variance_covered:.1%}",
        )


def detection():
    kinds = ["constant", "diagonal", "separable"]
    heading("How often a noise is detected, in 100 datasets", "data", *kinds)
    settings = {
        "no noise, n = 10": Setting(10, deviation=0),
        "no noise, n = 200": Setting(200, deviation=0),
        "no noise, n = 30, AR(1)": Setting(30, deviation=0, structure="ar1"),
        "no noise, n = 30, t(4) tails": Setting(30, deviation=0, df=4),
        "no noise, n = 30, 20% missing": Setting(30, deviation=0, missing=0.2),
        "deviation 0.2, n = 30": Setting(30, deviation=0.2),
        "deviation 0.2, n = 200": Setting(200, deviation=0.2),
    }
    for name, setting in settings.items():
        row(name, *(f"{detections(setting._replace(noise=kind), 100):.0%}" for kind in kinds))


def _pine_patches():
    """The Indian Pines image in patches of 3×3 pixels, with every eighth band."""
    image = np.asarray(load_indian_pines().tensor, float)[:144, :144, ::8]
    return image.reshape(48, 3, 48, 3, -1).swapaxes(1, 2).reshape(48 * 48, 3, 3, -1)


def _arrays():
    real = dict(real_arrays())
    arrays = {name: real[name] for name in ("serology", "log gapminder") if name in real}
    for name in "macro", "p300", "n170":
        if (DATA / f"{name}.npz").is_file():
            arrays[name] = np.load(DATA / f"{name}.npz")["Y"].astype(float)
    return arrays | {"Indian Pines": _pine_patches()}


def _comparison(Y, count, seed):
    """The log density that noise gains, and its error of imputation over that without it."""
    train, test = np.split(np.random.default_rng(seed).permutation(Y), [count])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fits = [km.fit(train, family="exact", tails="t", noise=one) for one in (None, "diagonal")]
    without, with_noise = (fit.log_predictive(test).mean() for fit in fits)
    truth = test[:100]
    hidden = with_gaps(truth, 0.2, seed)
    errors = [np.linalg.norm((fit.impute(hidden)[0] - truth) / Y.std(axis=0)) for fit in fits]
    return with_noise - without, errors[1] / errors[0]


def gains():
    heading(
        "What diagonal noise adds to exact with t tails: the mean and the worst of 10 splits",
        "data",
        "shape",
        "log density, fitted to 10",
        "fitted to 30",
        "fitted to two thirds",
        "error of imputation, fitted to 30",
    )
    for name, Y in _arrays().items():
        counts = 10, 30, min(2 * len(Y) // 3, 300)
        found = np.array([[_comparison(Y, count, seed) for seed in range(10)] for count in counts])
        cells = [f"{own.mean():,.1f} ({own.min():,.1f})" for own in found[:, :, 0]]
        ratios = found[1, :, 1]
        row(name, Y.shape, *cells, f"{ratios.mean():.2f} ({ratios.max():.2f})")


def _with_noise(Y):
    return Y + 0.7 * np.random.default_rng(0).normal(size=Y.shape)


def cost():
    heading(
        "A fit with diagonal noise, on the EEG-sized workload",
        "data",
        "plain fit, s",
        "time in plain fits",
        "peak MB",
        "peak MB of a plain fit",
        "MB of data",
    )
    clean = WORKLOADS["EEG-sized"]()
    cases = {
        "with no noise": clean,
        "with noise of deviation 0.7": _with_noise(clean),
        "the same, with four times the observations": _with_noise(simulate((64, 128), 1200)),
    }
    for name, Y in cases.items():
        fits = partial(km.fit, Y), partial(km.fit, Y, noise="diagonal")
        with warnings.catch_warnings(action="ignore", category=km.BoundaryWarning):
            plain_time, noisy_time = medians(*fits, rounds=3)
            plain_peak, noisy_peak = map(peak_bytes, fits)
        sizes = (f"{size / 1e6:.0f}" for size in (noisy_peak, plain_peak, Y.nbytes))
        row(name, f"{plain_time:.2f}", f"{noisy_time / plain_time:.0f}", *sizes)


def _unchanged(point, vector):
    return vector


def _default_work(Y, noise):
    """The evaluations of `fit`'s own solver, from the problem's start to `compare`'s tolerance."""
    source = km.VariationalProblem(Y, noise=noise).source
    with mock.patch.object(source.bound, "evaluate", wraps=source.bound.evaluate) as evaluate:
        solution = on_fixed_bound(source, Settings(tol=1e-6))
    has_converged = solution.residual <= 1e-6 and evaluate.call_count <= _MOST_EVALUATIONS
    return evaluate.call_count if has_converged else math.inf


def _work_cell(works):
    failures = np.isinf(works).sum()
    return f"{np.median(works):.0f}".replace("inf", "-") + f" ({failures} fail)" * bool(failures)


def _solver_cases():
    data = {
        "AR(0.8) and AR(0.7)": Setting(200).observations(0),
        "the paper's": _with_noise(simulate(PAPER_DIMS, 50)),
        "unequal modes": _with_noise(simulate((40, 3), 100)),
    } | {name: Y for name, Y in _arrays().items() if name in ("serology", "log gapminder", "macro")}
    return [(Y, noise) for Y in data.values() for noise in ("constant", "diagonal", "separable")]


def _processor_time(Y, noise, optimizer):
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        km.fit(Y, noise=noise, optimizer=optimizer, tol=1e-6)
    return time.process_time() - started


def _against_lbfgs(cases):
    """Evaluations leave out the preconditioner, which `fit`'s own solver seldom renews."""
    ratios = [_processor_time(*case, "l-bfgs") / _processor_time(*case, None) for case in cases]
    print(f"\nWith 'l-bfgs', a fit takes {np.median(ratios):.1f} times as long, in the median.")


def solvers():
    cases = _solver_cases()
    heading(
        f"Median evaluations on {len(cases)} problems with noise, and the failures within "
        f"{_MOST_EVALUATIONS:,} evaluations",
        "optimizer",
        "with the preconditioner",
        "without it",
    )
    row("`fit`'s own", _work_cell([_default_work(Y, noise) for Y, noise in cases]), "")
    for optimizer in "l-bfgs", "trust-regions", "conjugate-gradient", "steepest-descent":
        cells = []
        for preconditioner in None, _unchanged:
            problems = {
                str(index): km.VariationalProblem(Y, noise=noise, preconditioner=preconditioner)
                for index, (Y, noise) in enumerate(cases)
            }
            with warnings.catch_warnings(action="ignore"):
                runs = km.compare(
                    problems,
                    optimizers=optimizer,
                    metrics="pullback",
                    budget=_MOST_EVALUATIONS,
                ).summary()
            cells.append(_work_cell(runs.evaluations.where(runs.converged, np.inf)))
        row(optimizer, *cells)
    _against_lbfgs(cases)
