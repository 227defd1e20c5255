"""Pickles of posteriors and estimators, which name only what later releases will still have."""

import copy
import inspect
import io
import pickle
import pickletools
import uuid
from pathlib import Path

import autograd.numpy as anp
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._model.tails import Student, Tails
from kronmanifold.sklearn import KroneckerCovariance

from .support import ALL_FAMILIES, heavy_tailed, labelled, simulate, with_gaps

Y = simulate((4, 3), 60)
APART = np.abs(np.subtract.outer(range(4), range(4)))


def neighbours(theta):
    return np.eye(4) + anp.tanh(theta[0]) / 2 * (APART == 1)


def trial(values):
    data = labelled(values)
    arms = pd.Categorical(["placebo", "drug"] * 30, ["placebo", "drug"])
    data = data.assign_coords(arm=("day", arms), age=("day", np.linspace(20, 70, 60)))
    return data.assign_coords(hour=pd.date_range("2001-01-01", periods=3, freq="6h", tz="UTC"))


CASES = {
    **{family: (Y, {"family": family}) for family in ALL_FAMILIES},
    "design with gaps": (trial(with_gaps(Y, 0.05)), {"design": ["arm", "age"]}),
    "pooled design": (trial(Y), {"design": ["arm"], "pool_mean": "site", "family": "exact"}),
    "known mean": (Y, {"center": np.ones((4, 3)), "structure": {1: "diagonal"}}),
    "t tails": (heavy_tailed(Y, 4), {"tails": "t", "structure": {0: "ar1"}}),
    "jackknife": (labelled(Y), {"intervals": "jackknife", "structure": {0: "exchangeable"}}),
    "parametric": (Y, {"structure": {0: km.structures.Parametric(neighbours, [0.0])}}),
}


def private_names(stream):
    texts = [text for _, text, _ in pickletools.genops(stream) if isinstance(text, str)]
    return [text for text in texts if "kronmanifold._" in text]


def through_joblib(item):
    joblib.dump(item, "item.joblib")
    return joblib.load("item.joblib")


def through_pickle(item):
    return pickle.loads(pickle.dumps(item))


def measures(estimate):
    return [estimate.value, estimate.standard_error, estimate.df, estimate.p_value]


def numbers(posterior, data):
    """All the arrays that a posterior gives."""
    has_design = "arm" in getattr(data, "coords", ())
    design = {"arm": "drug", "age": 30.0} if has_design else None
    answers = [
        posterior.covariance.to_dense(),
        posterior.mean,
        posterior.coefficients,
        posterior.weights,
        posterior.df,
        posterior.tail_df,
        posterior.log_predictive(data),
        posterior.mahalanobis(data),
        posterior.whiten(data),
        *posterior.impute(data),
        *map(np.asarray, posterior.sample(2, rng=0)),
        posterior.sample_predictive(2, rng=0, design=design),
        *measures(posterior.contrast("arm[drug]" if has_design else [1])),
    ]
    for mode in range(2):
        answers += [posterior.correlation(mode), *posterior.correlation_interval(mode)]
        for estimate in posterior.parameters(mode).values():
            answers += measures(estimate)
    return answers


def assert_alike(twin, posterior, data):
    for name in "family", "dims", "ranks", "elbo", "converged", "history", "separability":
        assert getattr(twin, name) == getattr(posterior, name)
    assert str(twin) == str(posterior)
    for ours, theirs in zip(numbers(twin, data), numbers(posterior, data), strict=True):
        assert type(ours) is type(theirs)
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)
        if isinstance(theirs, xr.DataArray):
            xr.testing.assert_identical(ours.coords.to_dataset(), theirs.coords.to_dataset())


@pytest.mark.parametrize("case", CASES)
def test_a_pickled_posterior_names_nothing_private_and_answers_alike(case):
    data, options = CASES[case]
    posterior = km.fit(data, **options)
    for copier in through_pickle, through_joblib, copy.deepcopy, copy.copy:
        assert_alike(copier(posterior), posterior, data)
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        assert not private_names(pickle.dumps(posterior, protocol))


def test_a_pickle_holds_the_saved_file_and_a_callers_own_attributes():
    posterior = km.fit(Y)
    posterior.note = "first try"
    stream = pickle.dumps(posterior)
    [content] = [item for _, item, _ in pickletools.genops(stream) if isinstance(item, bytes)]
    assert_alike(km.load(io.BytesIO(content)), posterior, Y)
    assert pickle.loads(stream).note == "first try"


class Cauchy(Tails):
    """Tails that the saved format refuses."""

    def weights(self, distances, cells):
        return Student(1.0).weights(distances, cells)

    def log_density(self, distances, logdets, cells):
        return Student(1.0).log_density(distances, logdets, cells)

    def draw_multipliers(self, count, rng):
        return Student(1.0).draw_multipliers(count, rng)


class WiderDraws(Student):
    """Tails that the saved format would take for plain t tails."""

    def draw_multipliers(self, count, rng):
        return 2 * super().draw_multipliers(count, rng)


@pytest.mark.parametrize("tails", [Cauchy(), WiderDraws(4.0)], ids=["refused", "subclass"])
def test_a_posterior_with_tails_of_ones_own_is_pickled_whole(tails):
    data = heavy_tailed(Y, 3)
    posterior = km.fit(data, tails=tails)
    assert_alike(through_pickle(posterior), posterior, data)


def test_labels_that_the_format_would_turn_into_text_survive_a_pickle():
    sites = [uuid.UUID(int=number) for number in range(4)]
    data = labelled(Y).assign_coords(site=sites)
    posterior = km.fit(data)
    twin = through_pickle(posterior)
    assert list(twin.mean.site.values) == sites
    assert_alike(twin, posterior, data)


KRONECKER_SCALE = km.KroneckerMatrix([np.eye(4) + 0.5, 2 * np.eye(3)])
PARAMETERS = {
    "defaults": {},
    "exact": {"family": "exact"},
    "Kronecker prior": {"prior": km.InverseWishart(20, KRONECKER_SCALE)},
    "prior for each mode": {
        "family": "mean-field",
        "prior": [km.InverseWishart(9, np.eye(4)), km.InverseWishart(8, 3 * np.eye(3))],
    },
    "structures": {
        "structure": [
            km.structures.Parametric(neighbours, [0.0]),
            km.structures.Autoregressive(1, True),
        ]
    },
}


@pytest.mark.parametrize("case", PARAMETERS)
def test_a_pickled_estimator_names_nothing_private_and_fits_alike(case):
    estimator = KroneckerCovariance(**PARAMETERS[case])
    assert not hasattr(through_pickle(estimator), "covariance_")
    estimator.fit(Y)
    assert not private_names(pickle.dumps(estimator))
    for copier in through_pickle, through_joblib, copy.deepcopy, copy.copy:
        twin = copier(estimator)
        assert vars(twin).keys() == vars(estimator).keys()
        assert_allclose(twin.transform(Y), estimator.transform(Y), atol=1e-12)
        assert_allclose(twin.covariance_, estimator.covariance_, atol=1e-12)
        assert_allclose(twin.fit(Y).covariance_, estimator.covariance_, atol=1e-12)
    assert b"kronmanifold._" not in Path("item.joblib").read_bytes()


def test_pickled_structures_name_nothing_private():
    kinds = km.structures
    structures = [
        kinds.Antedependent(2),
        kinds.Autoregressive(2),
        kinds.Diagonal(),
        kinds.Exchangeable(True),
        kinds.Full(),
        kinds.Identity(),
        kinds.LowRank(2),
        kinds.Matern(0.5, coordinates=[0, 1, 3]),
    ]
    assert not private_names(pickle.dumps(structures))
    assert list(map(vars, through_pickle(structures))) == list(map(vars, structures))


def test_classes_that_pickle_by_a_public_name_still_show_their_source():
    assert "class Posterior" in inspect.getsource(km.Posterior)
    assert "class Matern" in inspect.getsource(km.structures.Matern)
