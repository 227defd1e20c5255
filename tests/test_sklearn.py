import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import kronmanifold as km
from kronmanifold.sklearn import KroneckerCovariance

from .calibration.noise_checks import noisy
from .support import ALL_FAMILIES, simulate, with_gaps

Y = simulate((4, 3), 90)
ROWS = Y.reshape(90, 12)


def test_arrays_and_flat_rows_give_the_posteriors_results():
    gappy = with_gaps(Y, 0.05)
    posterior = km.fit(gappy)
    for X, dims in (gappy, None), (gappy.reshape(90, 12), (4, 3)):
        estimator = pickle.loads(pickle.dumps(clone(KroneckerCovariance(dims)).fit(X)))
        assert estimator.score(X) == pytest.approx(posterior.log_predictive(gappy).mean())
        assert_allclose(estimator.mahalanobis(X), posterior.mahalanobis(gappy))
        assert_allclose(estimator.transform(X), posterior.whiten(gappy).reshape(X.shape))


def test_it_works_in_a_pipeline_and_a_grid_search():
    target = ROWS @ np.arange(12)
    assert (
        make_pipeline(KroneckerCovariance((4, 3)), LinearRegression())
        .fit(ROWS, target)
        .score(ROWS, target)
        > 0.999
    )
    search = GridSearchCV(
        KroneckerCovariance(), {"dims": [(3, 4), (4, 3), (2, 6)], "family": ALL_FAMILIES}, cv=3
    )
    assert search.fit(ROWS).best_params_["dims"] == (4, 3)


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        KroneckerCovariance().score(Y)
    with pytest.raises(ValueError, match="needs dims="):
        KroneckerCovariance().fit(ROWS)
    with pytest.raises(ValueError, match="12 columns"):
        KroneckerCovariance((5, 2)).fit(ROWS)
    frame = pd.DataFrame(ROWS, columns=list("abcdefghijkl"))
    with pytest.raises(ValueError, match="feature names"):
        KroneckerCovariance((4, 3)).fit(frame).score(frame.iloc[:, ::-1])


@pytest.mark.parametrize("solver", ["lsqr", "eigen"])
def test_it_is_the_covariance_of_a_discriminant_analysis(solver):
    classes = np.arange(90) % 2
    X = ROWS + classes[:, None]
    model = LinearDiscriminantAnalysis(solver, covariance_estimator=KroneckerCovariance((4, 3)))
    within = [km.fit(Y[classes == c]).covariance.to_dense() for c in (0, 1)]
    assert_allclose(model.fit(X, classes).covariance_, np.mean(within, axis=0), atol=1e-6)
    assert model.score(X, classes) > 0.9


def test_the_precision_inverts_the_covariance():
    estimator = KroneckerCovariance((4, -1)).fit(ROWS)
    assert_allclose(estimator.get_precision() @ estimator.covariance_, np.eye(12), atol=1e-10)
    assert_allclose(estimator.precision_, estimator.get_precision())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_scikit_learns_own_checks():
    results = check_estimator(KroneckerCovariance((-1, 1)), on_fail=None, on_skip=None)
    failed = {r["check_name"]: str(r["exception"]) for r in results if r["status"] == "failed"}
    assert len(results) > 40 and not failed


def test_it_takes_noise_and_a_search_finds_it():
    X = noisy(120, 0).reshape(120, -1)
    search = GridSearchCV(KroneckerCovariance((8, 6)), {"noise": [None, "constant"]}, cv=2).fit(X)
    assert search.best_params_ == {"noise": "constant"}
    estimator = pickle.loads(pickle.dumps(search.best_estimator_))
    covariance = km.fit(X.reshape(120, 8, 6), noise="constant").covariance.to_dense()
    assert_allclose(estimator.covariance_, covariance)
    assert_allclose(estimator.get_precision() @ covariance, np.eye(48), atol=1e-10)
    assert_allclose(np.square(estimator.transform(X)).sum(axis=1), estimator.mahalanobis(X))
