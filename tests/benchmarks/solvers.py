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


def count_cell(value):
    return f"{value:.0f}" if np.isfinite(value) else "-"


def medians_by_metric(table, column, title):
    heading(f"{title}, and the failures within 300 iterations", "optimizer", *METRICS)
    for name, own in table.groupby("optimizer", sort=False):
        cells = []
        for _, runs in own.groupby("metric", sort=False):
            failures = (~runs.converged).sum()
            note = f" ({failures} fail)" if failures else ""
            cells.append(count_cell(runs[column].median()) + note)
        row(name, *cells)


def rankings(table):
    """Each method's medians, with its places by time and by evaluations. A failure is infinite."""
    calls = ["cost_calls", "gradient_calls", "hessian_calls"]
    table = table[(table.optimizer != "flip-flop") | (table.metric == "pullback")].copy()
    table.loc[table.optimizer == "flip-flop", "metric"] = "any"
    table[calls] = table[calls].where(table.converged, np.inf, axis=0)
    medians = table.groupby(["optimizer", "metric"])[["ms", "work", *calls]].median()
    places = medians[["ms", "work"]].rank(method="min").astype(int)
    heading(
        "The methods in order of their median time",
        *("optimizer", "metric", "place by time", "place by evaluations"),
        *("ms", "evaluations", "costs", "gradients", "Hessian products"),
    )
    for method, values in medians.sort_values("ms").iterrows():
        row(*method, *places.loc[method], *map(count_cell, values))


def by_optimizer_and_metric():
    data = suite()
    with warnings.catch_warnings(action="ignore"):
        runs = km.compare(
            data, optimizers=OPTIMIZERS, metrics=METRICS, families=FAMILIES, max_iterations=300
        )
    table, count = runs.summary(), 2 * len(data)
    table["work"] = table.evaluations.where(table.converged, np.inf)
    table["ms"] = (1e3 * table.time).where(table.converged, np.inf)
    medians_by_metric(table, "work", f"Median evaluations on {count} problems")
    medians_by_metric(table, "ms", f"Median milliseconds on {count} problems")
    rankings(table)

    by_problem = table[table.optimizer == "l-bfgs"].pivot(
        index=["problem", "family"], columns="metric", values="work"
    )
    heading("Evaluations of L-BFGS on each problem", "problem", "family", *METRICS)
    for labels, works in by_problem[METRICS].iterrows():
        row(*labels, *map(count_cell, works))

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
