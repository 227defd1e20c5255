"""What `select` raises, and what it makes a row of its table."""

import dask.array as da
import numpy as np
import pytest

import kronmanifold as km
from kronmanifold._structures.base import Structure
from tests.support import simulate

Y = simulate((4, 3), 30, 1)


class Failing(Structure):
    def __init__(self, error):
        self.error = error

    def on(self, levels):
        raise self.error


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": 3}, TypeError, "prior must be"),
        ({"rank": 3}, TypeError, "rank must be a dict"),
        ({"design": np.ones(30) * 1j}, TypeError, "complex"),
        ({"structure": [None, "ar1"]}, TypeError, "which mode"),
        ({"structure": [None, {0: 5}]}, ValueError, "A structure"),
        ({"structure": [None, {5: "ar1"}]}, ValueError, "mode must be"),
        ({"structure": [None, {0: Failing(TypeError("a slip"))}]}, TypeError, "a slip"),
    ],
)
def test_a_wrong_argument_is_raised(options, error, message):
    with pytest.raises(error, match=message):
        km.select(Y, rng=0, **options)


def test_what_one_family_refuses_is_a_row():
    on_dask = km.select(da.from_array(Y, 30), family=["exact", "joint"], folds=2, rng=0)
    assert "Dask" in on_dask.rows[-1].reason
    prior = km.InverseWishart(14, np.eye(12))
    with_prior = km.select(Y, family=["mean-field", "joint"], prior=prior, folds=2, rng=0)
    assert "For the mean-field family" in with_prior.rows[-1].reason
    assert on_dask.options["family"] == with_prior.options["family"] == "joint"


def test_a_numerical_failure_is_put_in_words():
    singular = {0: Failing(np.linalg.LinAlgError("2-th leading minor"))}
    selection = km.select(Y, structure=[None, singular], folds=2, rng=0)
    assert selection.rows[-1].reason.startswith("A covariance became singular")
    with pytest.raises(ValueError, match="The first: A covariance became singular"):
        km.select(Y, structure=singular, rng=0)
