"""Which likelihood a dataset has."""

from kronmanifold._model.dataset.dataset import Dataset

from .base import Likelihood
from .complete import Complete
from .with_gaps import WithGaps


def likelihood_of(data: Dataset) -> Likelihood:
    return WithGaps(data) if data.has_gaps else Complete()
