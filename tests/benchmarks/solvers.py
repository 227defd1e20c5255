"""Which solver and metric: a suite of problems, and its performance profile."""

import warnings

import numpy as np

import kronmanifold as km
from tests.support import FAMILIES, METRICS, PAPER_DIMS, ROOT, ar_factors, draw, simulate

from .statistics import real_arrays
from .timing import heading, row

OPTIMIZERS = ["flip-flop", "l-bfgs", "trust-regions", "conjugate-gradient", "steepest-descent"]


def suite():
    real = dict(real_arrays())
    return {
        "the paper's": simulate(PAPER_DIMS, 50),
        "unequal modes": simulate((40, 3), 40),
        "AR(0.99)": draw(ar_factors((8, 6, 5)), 30),
        "far from separable": simulate((5, 5, 5), 30)
        * (0.02 + (np.ptp(np.indices((5, 5, 5)), axis=0) <= 1)),
        **{name: real[name] for name in real if name != "gapminder"},
    }


def race():
    data = suite()
    with warnings.catch_warnings(action="ignore"):
        runs = km.compare(
            data, optimizers=OPTIMIZERS, metrics=METRICS, families=FAMILIES, max_iterations=300
        )
    table, count = runs.summary(), 2 * len(data)
    heading(
        f"Median evaluations on {count} problems, and the failures within 300 iterations",
        "optimizer",
        *METRICS,
    )
    table["work"] = table.evaluations.where(table.converged, np.inf)
    for name, own in table.groupby("optimizer", sort=False):
        cells = [
            (part.work.median(), (~part.converged).sum())
            for _, part in own.groupby("metric", sort=False)
        ]
        row(
            name,
            *(
                f"{work:.0f}".replace("inf", "-") + f" ({failures} fail)" * bool(failures)
                for work, failures in cells
            ),
        )

    by_problem = table[table.optimizer == "l-bfgs"].pivot(
        index=["problem", "family"], columns="metric", values="work"
    )
    heading("Evaluations of L-BFGS on each problem", "problem", "family", *METRICS)
    for labels, works in by_problem[METRICS].iterrows():
        row(*labels, *(f"{work:.0f}".replace("inf", "-") for work in works))

    heading(
        "Under the pullback metric",
        "optimizer",
        "median time over flip-flop's",
        "median calls of the cost",
    )
    pullback = (
        table[table.metric == "pullback"].set_index(["optimizer", "problem", "family"]).sort_index()
    )
    for name in OPTIMIZERS:
        row(
            name,
            f"{(pullback.time[name] / pullback.time['flip-flop']).median():.1f}",
            f"{pullback.cost_calls[name].median():.0f}",
        )
    fewer = pullback.cost_calls["l-bfgs"] < pullback.cost_calls["conjugate-gradient"]
    print(
        f"\nL-BFGS calls the cost less often than conjugate gradient on {fewer.sum()} of {count}."
    )

    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 1, figsize=(7, 6), layout="constrained")
    for ax, (field, value) in zip(
        panels, [("metric", "pullback"), ("optimizer", "l-bfgs")], strict=True
    ):
        chosen = type(runs)([run for run in runs.traces if getattr(run, field) == value])
        km.plot.performance_profile(chosen, ax=ax).set_title(f"{field}: {value}", fontsize=10)
    figure.savefig(ROOT / "docs" / "figures" / "profile.png", dpi=110)


def scales():
    metrics, Y = ["pullback", "product"], simulate(PAPER_DIMS, 50)
    heading(
        "Steepest descent under mean-field, on the paper's workload",
        "metric",
        "scales",
        "iterations",
    )
    with warnings.catch_warnings(action="ignore", category=km.SkippedWarning):
        options = {
            "families": "mean-field",
            "scales": ["solved", "free"],
            "start": list(map(np.eye, PAPER_DIMS)),
        }
        runs = km.compare(Y, optimizers="steepest-descent", metrics=metrics, **options)
    for run in runs.summary().itertuples():
        row(run.metric, run.scales, "over " * (not run.converged) + f"{run.iterations:,}")


def splits():
    dims, units = (8, 5, 3), [1e-4, 1e-2, 1, 1e2, 1e4]
    Y = draw(ar_factors(dims, 0.6), 400)
    heading(
        "Evaluations of L-BFGS, with the data multiplied by a unit",
        "metric",
        "split of the start",
        *(f"{unit:g}" for unit in units),
    )
    for metric in "product", "log-cholesky", "bures-wasserstein":
        manifold = km.KroneckerSPD(dims, metric=metric)
        for split in "even", "first":
            cells = []
            for unit in units:
                problem = km.VariationalProblem(Y * unit)
                start = manifold.normalize(problem.initial_point(), split=split)
                runs = km.compare(
                    problem, optimizers="l-bfgs", metrics=metric, start=start, max_iterations=300
                )
                [run] = runs.summary().itertuples()
                cells.append(f"{run.evaluations:.0f}" if run.converged else "fails")
            row(metric, split, *cells)
