"""`LikelihoodProblem` against dense SciPy densities, `mle` and Tyler's own iteration."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

import kronmanifold as km
from tests.support import (
    METRICS,
    error,
    heavy_tailed,
    kron,
    labelled,
    simulate,
    wishart_factors,
    with_gaps,
)

DIMS = (4, 3)
COMPLETE = heavy_tailed(simulate(DIMS, 60), 5) + 2
BAD_LEVELS = COMPLETE.copy()
BAD_LEVELS[::3, 1] = np.nan
DATA = {"complete": COMPLETE, "scattered": with_gaps(COMPLETE, 0.15), "bad levels": BAD_LEVELS}
every_dataset = pytest.mark.parametrize("Y", DATA.values(), ids=list(DATA))
every_tails = pytest.mark.parametrize("tails", ["normal", 4, "tyler"])


def dense_cost(residuals, covariance, tails):
    """−2 times the mean log density of the observed cells."""
    total = 0
    for row in residuals.reshape(len(residuals), -1):
        seen = ~np.isnan(row)
        block = covariance[np.ix_(seen, seen)]
        if tails == "tyler":
            distance = row[seen] @ np.linalg.solve(block, row[seen])
            total += np.linalg.slogdet(block)[1] + seen.sum() * np.log(distance)
        elif tails == "normal":
            total -= 2 * scipy.stats.multivariate_normal(cov=block).logpdf(row[seen])
        else:
            total -= 2 * scipy.stats.multivariate_t(shape=block, df=tails).logpdf(row[seen])
    return total / len(residuals)


@every_dataset
@every_tails
def test_its_cost_is_the_dense_likelihood_less_a_constant(Y, tails):
    problem = km.LikelihoodProblem(Y, tails=tails, metric="product")
    mean = km.mle(Y, tails="normal" if tails == "tyler" else tails).fitted_mean
    assert_allclose(problem.mean, mean)
    points = [wishart_factors(DIMS, seed) for seed in range(3)]
    offsets = [problem.cost(point) - dense_cost(Y - mean, kron(point), tails) for point in points]
    assert_allclose(offsets, offsets[0], atol=1e-9)


@every_dataset
@every_tails
@pytest.mark.parametrize("metric", METRICS)
def test_its_derivatives_agree_with_its_cost(Y, tails, metric):
    check = km.check_derivatives(km.LikelihoodProblem(Y, tails=tails, metric=metric), rng=0)
    assert check.passed and check.hessian_slope is not None


@every_dataset
@pytest.mark.parametrize("tails", ["normal", 4, "t"])
@pytest.mark.parametrize("kind", [SteepestDescent, ConjugateGradient, TrustRegions, km.FlipFlop])
def test_optimizers_reach_the_maximum_likelihood_estimate(Y, tails, kind):
    problem = km.LikelihoodProblem(Y, tails=tails)
    start = problem.initial_point()
    point = kind(verbosity=0).run(problem, initial_point=start).point
    assert problem.residual(start) > 1e-3 > 1e-5 > problem.residual(point)
    assert error(problem.covariance(point), km.mle(Y, tails=tails)) < 1e-5


OPTIONS = {
    "structure": {"structure": {0: "ar1"}},
    "design": {"design": np.arange(60.0)},
    "pooled": {"pool_mean": 1},
    "known mean": {"center": np.full(DIMS, 2.0)},
}


@every_dataset
@pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))
def test_it_takes_the_options_of_mle(Y, options):
    problem = km.LikelihoodProblem(Y, tails=6, **options)
    point = TrustRegions(verbosity=0).run(problem, initial_point=problem.initial_point()).point
    assert error(problem.covariance(point), km.mle(Y, tails=6, **options)) < 1e-5


def test_a_mode_that_lacks_rank_is_mapped_back():
    Y = COMPLETE - COMPLETE.mean(axis=1, keepdims=True)
    with pytest.warns(km.RankWarning):
        problem = km.LikelihoodProblem(Y, tails=4)
        best = km.mle(Y, tails=4)
    point = km.FlipFlop().run(problem).point
    assert_allclose(problem.covariance(point).to_dense(), best.to_dense(), atol=1e-5)


@pytest.mark.parametrize("optimizer", [km.LBFGS(), km.FlipFlop()])
def test_tylers_optimum_is_the_fixed_point_of_his_iteration(optimizer):
    Y = heavy_tailed(simulate(DIMS, 60), 1)
    A, B = np.eye(4), np.eye(3)
    for _ in range(200):
        distances = np.einsum("nac,ab,cd,nbd->n", Y, np.linalg.inv(A), np.linalg.inv(B), Y)
        unit = Y / np.sqrt(distances)[:, None, None]
        A = np.einsum("nac,cd,nbd->ab", unit, np.linalg.inv(B), unit)
        B = np.einsum("nac,ab,nbd->cd", unit, np.linalg.inv(A), unit)
        A, B = A / A.trace(), B / B.trace()
    with pytest.warns(km.OutlierWarning):
        problem = km.LikelihoodProblem(Y, tails="tyler", center=False)
    found = problem.covariance(optimizer.run(problem).point)
    assert error(found / found.trace(), [A, B]) < 1e-5


@every_dataset
@every_tails
def test_the_minibatches_of_a_partition_average_to_the_whole(Y, tails):
    Y = Y.copy()
    Y[7] = np.nan
    problem = km.LikelihoodProblem(Y, tails=tails)
    point = problem.initial_point()
    batches = [problem.minibatch([row]) for row in range(problem.count)]
    assert_allclose(np.mean([batch.cost(point) for batch in batches]), problem.cost(point))
    gradients = [batch.euclidean_gradient(point) for batch in batches]
    for mode, whole in enumerate(problem.euclidean_gradient(point)):
        assert_allclose(np.mean([one[mode] for one in gradients], axis=0), whole, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-13, 1e9])
def test_a_differenced_hessian_follows_the_units(unit):
    def curvature(unit):
        problem = km.LikelihoodProblem(DATA["scattered"] * unit, metric="bures-wasserstein")
        point = problem.initial_point()
        product = problem.euclidean_hessian(point, point)
        return sum(map(np.vdot, product, point))

    assert_allclose(curvature(unit), curvature(1), rtol=1e-6)


def test_work_is_counted_in_passes():
    problem = km.LikelihoodProblem(DATA["scattered"])
    point = problem.initial_point()
    problem.riemannian_hessian(point, problem.riemannian_gradient(point))
    assert problem.objective.work.evaluations == 1 + 2
    plain = km.FlipFlop(accelerate=False, max_iterations=4).run(problem, initial_point=point)
    assert plain.cost_evaluations >= 4 * len(DIMS)


def test_labels_dask_and_pickles_give_the_same_cost():
    Y = DATA["scattered"]
    problem = km.LikelihoodProblem(Y, tails=4)
    point = wishart_factors(DIMS, 5)
    named = km.LikelihoodProblem(labelled(Y), tails=4)
    chunked = km.LikelihoodProblem(da.from_array(Y, chunks=(25, 4, 3)), tails=4)
    for twin in named, chunked, pickle.loads(pickle.dumps(problem)):
        assert_allclose(twin.cost(point), problem.cost(point), rtol=1e-7)
    assert named.mean.dims == ("site", "hour")


def test_what_has_no_likelihood_is_refused_by_name():
    Y = COMPLETE.copy()
    Y[3] = 0
    with pytest.raises(ValueError, match="observation 3 equals its mean"):
        km.LikelihoodProblem(Y, tails="tyler", center=False)
    with pytest.raises(ValueError, match="'tyler'"):
        km.LikelihoodProblem(Y, tails="tylor")
    with pytest.raises(ValueError, match="No maximum-likelihood estimate"):
        km.LikelihoodProblem(simulate((40, 3), 3))


@every_tails
def test_compare_races_it_on_the_true_cost(tails):
    problem = km.LikelihoodProblem(DATA["scattered"], tails=tails)
    runs = km.compare(problem, optimizers=["flip-flop", "l-bfgs", "trust-regions"])
    summary = runs.summary()
    assert summary.converged.all() and "last EM" not in str(runs)
    assert_allclose(summary.cost, summary.cost.min(), rtol=1e-9)
    assert summary.distance.isna().all() if tails == "tyler" else (summary.distance < 1e-4).all()


def test_stochastic_optimizers_take_its_minibatches():
    Y = with_gaps(heavy_tailed(simulate(DIMS, 600), 5), 0.1)
    problem = km.LikelihoodProblem(Y, tails=5)
    runs = km.compare(problem, optimizers=["sgd", "adam"], metrics=["pullback"], budget=4, rng=0)
    assert all(trace.distance[-1] < trace.distance[0] / 5 for trace in runs.traces)


def test_a_block_method_is_charged_for_what_it_uses():
    class Textbook(Optimizer):
        def run(self, problem, *, initial_point):
            point = initial_point
            for mode in [0, 1] * 20:
                point[mode] = problem.contraction(point, mode) * len(point[mode]) / COMPLETE.size
            return self._return_result(
                start_time=0, point=point, cost=0, iterations=20, stopping_criterion="done"
            )

    problem = km.LikelihoodProblem(COMPLETE)
    [whole] = km.compare(problem, optimizers=[Textbook()], metrics=["product"]).traces
    [cut] = km.compare(problem, optimizers=[Textbook()], metrics=["product"], budget=2).traces
    assert whole.converged and whole.at_tolerance["evaluations"] < whole.evaluations[-1] <= 20
    assert cut.evaluations[-1] <= 2 and cut.cost[-1] < cut.cost[0]
