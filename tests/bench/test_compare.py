"""The research bench: `compare` and `check_derivatives`."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import ConjugateGradient, NelderMead, SteepestDescent, TrustRegions

import kronmanifold as km
from tests.support import FAMILIES, METRICS, error, simulate, wishart_factors

Y = simulate((4, 3), 40)


def test_every_run_has_a_whole_trace_from_the_common_start():
    comparison = km.compare(
        Y, families=FAMILIES, metrics=["pullback"], start=[np.eye(4), 2 * np.eye(3)]
    )
    assert len(comparison.traces) == 8
    for trace in comparison.traces:
        problem = km.VariationalProblem(Y, family=trace.family)
        assert trace.elbo[0] == pytest.approx(problem.elbo([2 * np.eye(4), np.eye(3)]))
        assert trace.elbo[-1] == pytest.approx(problem.elbo(trace.point), rel=1e-14)
        assert trace.converged and trace.distance[-1] < 1e-5 and trace.gradient_norm[-1] < 1e-4
        assert min(np.diff(trace.time).min(), np.diff(trace.evaluations).min()) >= 0
    table = comparison.to_dataframe()
    assert len(table) == sum(len(trace.iteration) for trace in comparison.traces)
    assert len(str(comparison).splitlines()) == 9


@pytest.mark.parametrize("optimizer", [SteepestDescent, TrustRegions])
def test_a_trace_counts_the_optimizers_own_iterations_rejected_ones_included(optimizer):
    start, stock = [1e3 * np.eye(4), np.eye(3)], optimizer(verbosity=0, max_iterations=12)
    [trace] = km.compare(Y, optimizers=[stock], metrics="product", start=start).traces
    result = stock.run(km.VariationalProblem(Y, metric="product"), initial_point=start)
    assert trace.iteration[-1] == result.iterations
    assert error(trace.point, result.point) < 1e-12


def test_labels_truth_and_other_optimizers():
    truth = wishart_factors((4, 3))
    optimizers = {
        "fixed": km.GeodesicDescent(),
        "simplex": NelderMead(max_iterations=2, verbosity=0),
    }
    fixed, simplex = km.compare(Y, optimizers=optimizers, metrics=["pullback"], truth=truth).traces
    assert fixed.distance[-1] == pytest.approx(error(km.fit(Y).covariance, truth), abs=1e-6)
    assert simplex.optimizer == "simplex" and not simplex.converged
    twins = [ConjugateGradient(verbosity=0), ConjugateGradient(verbosity=0)]
    assert len({trace.optimizer for trace in km.compare(Y, optimizers=twins).traces}) == 2


def test_free_mean_field_skips_the_pullback_metric():
    with pytest.warns(UserWarning, match="Skipping mean-field under the pullback"):
        traces = km.compare(Y, optimizers="trust-regions", families=FAMILIES, df="free").traces
    assert [trace.converged for trace in traces] == [True] * 3


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("df", ["optimal", "free"])
def test_our_derivatives_pass(metric, family, df):
    metric = "product" if (family, metric, df) == ("mean-field", "pullback", "free") else metric
    problem = km.VariationalProblem(Y, family=family, metric=metric, df=df)
    for seed in range(5):
        check = km.check_derivatives(problem, rng=seed)
        assert check.passed and check.gradient_slope == pytest.approx(2, abs=0.1)


def test_wrong_derivatives_fail():
    manifold = km.KroneckerSPD((3, 2))
    function = pymanopt.function.numpy(manifold)
    cost = pymanopt.function.autograd(manifold)(lambda a, b: anp.sum(a**2) + anp.sum(b**2))
    assert km.check_derivatives(pymanopt.Problem(manifold, cost), rng=0)

    def check(**derivatives):
        derivatives = {name: function(f) for name, f in derivatives.items()}
        plain = function(lambda a, b: np.sum(a**2) + np.sum(b**2))
        return km.check_derivatives(pymanopt.Problem(manifold, plain, **derivatives), rng=0)

    right = check(euclidean_gradient=lambda a, b: [2 * a, 2 * b])
    assert right.passed and right.hessian_slope is None
    wrong = check(euclidean_gradient=lambda a, b: [2 * a, 2.002 * b])
    assert not wrong and wrong.gradient_slope == pytest.approx(1, abs=0.1)
    wrong = check(
        euclidean_gradient=lambda a, b: [2 * a, 2 * b],
        euclidean_hessian=lambda a, b, u, v: [2 * u, v],
    )
    assert not wrong and wrong.hessian_slope == pytest.approx(2, abs=0.1)
    assert check(riemannian_gradient=lambda a, b: [a, b]).gradient_tangency > 0.1
