"""What a comparison prints."""

import re

import kronmanifold as km
from tests.support import METRICS, heavy_tailed, simulate, with_gaps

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
    assert "EM's last round" in str(km.compare(heavy_tailed(Y, 8), tails=8, **options))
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
