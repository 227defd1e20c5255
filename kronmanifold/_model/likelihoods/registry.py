"""Which likelihood a dataset has."""

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.dataset import Dataset

from .base import Likelihood
from .complete import Complete
from .with_gaps import WithGaps

# The first that suits the data is theirs.
LIKELIHOODS: list[type[Likelihood]] = [WithGaps, Complete]


def likelihood_type(data: Dataset) -> type[Likelihood]:
    return next(kind for kind in LIKELIHOODS if kind.suits(data))


def likelihood_of(
    data: Dataset, like: Operator | None = None, is_exact: bool = False
) -> Likelihood:
    return likelihood_type(data)(data, like, is_exact)
