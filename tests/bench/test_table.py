"""What a comparison prints."""

import re

import autograd.numpy as anp
import numpy as np

import kronmanifold as km
from tests.support import METRICS, heavy_tailed, simulate, with_gaps, words

from .own import IDENTITIES, Batched, problem_of

Y = simulate((4, 3), 40)


def rows_of(runs):
    heading, *lines = (re.split(r"\s{2,}", line) for line in str(runs).splitlines())
    return [dict(zip(heading, line, strict=True)) for line in lines if len(line) > 1]


def test_repeats_make_one_row_with_a_median_and_a_range():
    runs = km.compare(Y, optimizers="steepest-descent", repeats=5, rng=0)
    groups = runs.summary().groupby("metric", sort=False).evaluations
    for row, (metric, work) in zip(rows_of(runs), groups, strict=True):
        assert row["evaluations"] == f"{work.median():.0f} [{work.min():.0f}, {work.max():.0f}]"
        assert (row["metric"], row["converged"], len(work)) == (metric, "5 of 5", 5)


def test_flip_flop_is_one_row_and_one_rival_but_keeps_a_trace_under_each_metric():
    optimizers = {"named": "flip-flop", "plain": km.FlipFlop(accelerate=False), "other": "l-bfgs"}
    runs = km.compare(Y, optimizers=optimizers, metrics=METRICS)
    assert [row["metric"] for row in rows_of(runs)] == ["any", "any", *METRICS]
    summary = runs.summary().set_index("optimizer")
    assert summary.metric["named"].tolist() == METRICS
    assert summary.place["named"].nunique() == 1 and summary.place.max() <= 7


def test_a_broken_metric_does_not_hide_flip_flop():
    runs = km.compare(Y, optimizers="flip-flop", metrics={"bad": lambda size: None, "b": "product"})
    assert runs.traces[0].error and [row["converged"] for row in rows_of(runs)] == ["yes"]


def test_a_race_of_ems_last_round_says_so():
    options = {"optimizers": "flip-flop", "metrics": "pullback"}
    assert "EM" not in str(km.compare(Y, **options))
    assert "last EM iteration" in str(km.compare(heavy_tailed(Y, 8), tails=8, **options))
    suite = {"whole": Y, "gappy": km.VariationalProblem(with_gaps(Y, 0.1))}
    assert str(km.compare(suite, **options)).splitlines()[-1].startswith("gappy: ")


def test_a_repeat_that_raised_is_told_and_left_out_of_the_medians():
    class Flaky(km.LBFGS):
        runs = 0

        def run(self, problem, *, initial_point, callback):
            self.runs += 1
            if self.runs == 2:
                raise RuntimeError("unlucky")
            return super().run(problem, initial_point=initial_point, callback=callback)

    [row] = rows_of(km.compare(Y, optimizers=Flaky(), metrics="pullback", repeats=3, rng=0))
    assert row["converged"].startswith("2 of 3") and "unlucky" in row["converged"]
    assert "[0," not in row["evaluations"]


class Raises(km.LBFGS):
    def __init__(self, message):
        super().__init__()
        self.message = message

    def run(self, problem):
        raise RuntimeError(self.message)


def test_a_long_failure_is_cut_between_words_and_given_in_full_below():
    message = "something " * 9 + "happened"
    runs = km.compare(Y, optimizers=Raises(message), metrics="pullback")
    assert rows_of(runs)[0]["converged"].endswith(" something …")
    assert words(runs).endswith(message)


def test_divergence_is_a_value_and_not_a_word_in_a_message():
    class Boasts(km.LBFGS):
        def run(self, problem, *, initial_point):
            result = super().run(problem, initial_point=initial_point)
            result.stopping_criterion = "It never diverged."
            return result

    optimizers = [km.GeodesicDescent(1e3), Boasts(max_iterations=1)]
    runs = km.compare(Y, optimizers=optimizers, metrics="pullback", start=IDENTITIES)
    assert [run.diverged for run in runs.traces] == [True, False]
    assert [row["converged"] for row in rows_of(runs)] == ["diverged", "no"]


def test_a_stochastic_run_that_diverges_says_so():
    class Cliff(Batched):
        def minibatch(self, indices):
            return problem_of(lambda m, a, b: anp.sum(anp.log(1 + m)), self.manifold)

    options = {"metrics": "pullback", "start": [np.zeros((4, 3)), IDENTITIES]}
    runs = km.compare(Cliff(), optimizers=km.StochasticGradient(2.0), **options)
    assert runs.traces[0].diverged and rows_of(runs)[0]["converged"] == "diverged"


def test_costs_gradients_and_hessian_products_have_a_column_each():
    runs = km.compare(Y, optimizers=["steepest-descent", "trust-regions"], metrics="pullback")
    for row, run in zip(rows_of(runs), runs.summary().itertuples(), strict=True):
        printed = [int(row[name]) for name in ("costs", "gradients", "Hessians")]
        assert printed == [run.cost_calls, run.gradient_calls, run.hessian_calls]
    assert "Hessians" not in str(km.compare(Y, optimizers="l-bfgs"))
