"""The quicker sweeps and rounds reach the optimum of the plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._model import em, least_squares
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.tails import stated_tails
from tests.support import ar_factors, draw, error, simulate, with_gaps

OPTIONS = {
    "joint": {},
    "mean-field": {"family": "mean-field"},
    "sample covariance": {"prior": "sample-covariance"},
    "isotropic": {"prior": "isotropic"},
}
SHAPES = {
    "working copy": ((5, 4, 3), 20),
    "dense": ((4, 3), 200),
    "one level": ((6, 1), 30),
    "slow": ((16, 16), 4),
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize(("dims", "count"), SHAPES.values(), ids=SHAPES)
def test_extrapolated_sweeps_reach_what_plain_ones_do(options, dims, count):
    Y = simulate(dims, count)
    quick = km.fit(Y, **options)
    plain = km.fit(Y, optimizer=km.FlipFlop(accelerate=False), **options)
    assert error(quick.covariance, plain.covariance) < 1e-6
    assert quick.iterations <= plain.iterations
    assert [step.iteration for step in quick.history] == list(range(quick.iterations + 1))
    if plain.elbo is not None:
        assert_allclose(quick.elbo, plain.elbo, rtol=1e-12)
        assert np.diff([step.elbo for step in quick.history]).min(initial=0) > -1e-9


def test_lengthened_rounds_are_fewer_and_end_at_the_same_fit(monkeypatch):
    Y = with_gaps(draw(ar_factors((8, 6), 0.95), 40), 0.5)
    quick = km.fit(Y)
    monkeypatch.setattr(em, "lengthened", lambda evaluation, *_: evaluation)
    plain = km.fit(Y)
    assert error(quick.covariance, plain.covariance) < 1e-6
    assert quick.iterations < 0.8 * plain.iterations


def test_the_direct_step_of_the_mean_is_generalised_least_squares(monkeypatch):
    monkeypatch.setattr(least_squares, "_DAMPING", 0)
    Y = with_gaps(simulate((3, 2), 40), 0.3)
    model = Model(design=np.arange(40.0), tails=stated_tails(5))
    data = from_observations(Y, model)
    first = em.EM(data, model).start()
    covariance = first.e_step.covariance.dense()
    information = np.zeros((12, 12))
    scores = np.zeros(12)
    rows = Y[data.rows].reshape(-1, 6)
    for y, x, weight in zip(rows, data.mean.design, first.e_step.weights, strict=True):
        seen = ~np.isnan(y)
        precision = np.zeros((6, 6))
        precision[np.ix_(seen, seen)] = np.linalg.inv(covariance[np.ix_(seen, seen)])
        information += weight * np.kron(np.outer(x, x), precision)
        scores += weight * np.kron(x, precision @ np.nan_to_num(y))
    assert_allclose(first.updated.coefficients.ravel(), np.linalg.solve(information, scores))
