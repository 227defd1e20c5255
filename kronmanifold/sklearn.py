"""scikit-learn estimators. They need the `sklearn` extra."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ._checks import optional_module
from ._data.labels import Mode
from ._fit import fit
from ._linalg.covariance import Covariance, KroneckerMatrix
from ._linalg.wishart import InverseWishart
from ._model.mean import Center, Design, Modes
from ._model.model import Prior, Structures
from ._types import Array, Data

optional_module("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

from ._tools.discriminant import KroneckerDiscriminant  # noqa: E402
from ._tools.estimator_inputs import TakesArrays, is_multiway  # noqa: E402

__all__ = ["KroneckerCovariance", "KroneckerDiscriminant"]


def _packed_prior(prior: Any) -> object:
    """A prior for a pickle: each `InverseWishart` in it becomes a dict of numbers and arrays."""
    if type(prior) in (list, tuple):
        return type(prior)(map(_packed_prior, prior))
    if type(prior) is not InverseWishart:
        return prior
    if isinstance(prior.scale, KroneckerMatrix):
        return {"df": prior.df, "factors": prior.scale.factors}
    return {"df": prior.df, "scale": prior.scale}


def _unpacked_prior(packed: Any) -> Any:
    """Undo `_packed_prior`."""
    if type(packed) in (list, tuple):
        return type(packed)(map(_unpacked_prior, packed))
    if not isinstance(packed, dict) or "df" not in packed:
        return packed
    scale = KroneckerMatrix(packed["factors"]) if "factors" in packed else packed["scale"]
    return InverseWishart(packed["df"], scale)


class KroneckerCovariance(TakesArrays, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """`kronmanifold.fit` as an estimator, for pipelines, model selection and LDA.

    `X` is an array of shape `(n, d_0, …, d_{D-1})`, MNE's `Epochs` or, with `dims`, flat rows in C
    order. NaN is a missing cell.

    Args:
        dims: The shape of one observation, in which one size may be -1. Flat rows need it.
        family: As for `fit`, and so are the other arguments.
        design: Best given as names of coordinates of `X`, which follow it through splits. A matrix
            can also be passed to each method.

    Attributes:
        posterior_: The `Posterior`.
        covariance_: The posterior's covariance, as an operator; `np.asarray` gives the p×p array.
        location_: The fitted mean, shaped as one observation of `X`.
        n_iter_: The iterations that the fit took.

    Example:
        >>> from kronmanifold.sklearn import KroneckerCovariance
        >>> X = np.random.default_rng(0).normal(size=(40, 12))
        >>> KroneckerCovariance(dims=(4, 3)).fit_transform(X).shape
        (40, 12)
    """

    def __init__(
        self,
        dims: Sequence[int] | None = None,
        *,
        family: str = "joint",
        prior: Prior = None,
        center: Center = True,
        rank: Mapping[Mode, int] | None = None,
        structure: Structures = None,
        noise: str | None = None,
        design: Design = None,
        formula: str | None = None,
        pool_mean: Modes = None,
        tails: str | float = "normal",
        tol: float | None = None,
        max_iterations: int = 1000,
    ) -> None:
        self.dims = dims
        self.family = family
        self.prior = prior
        self.center = center
        self.rank = rank
        self.structure = structure
        self.noise = noise
        self.design = design
        self.formula = formula
        self.pool_mean = pool_mean
        self.tails = tails
        self.tol = tol
        self.max_iterations = max_iterations

    def __getstate__(self) -> dict[str, Any]:
        """The attributes without any private class, so that later releases can load a pickle."""
        state = dict(super().__getstate__())
        state["prior"] = _packed_prior(self.prior)
        if "posterior_" in state and state.get("covariance_") is self.posterior_.covariance:
            del state["covariance_"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"formula": None} | state)  # Earlier pickles lack it.
        self.prior = _unpacked_prior(state["prior"])
        if "posterior_" in state and "covariance_" not in state:
            self.covariance_ = self.posterior_.covariance

    def _new(self, X: Data) -> Data:
        check_is_fitted(self, "posterior_")
        return self._arrays(X, self.posterior_.dims, reset=False)

    def fit(self, X: Data, y: None = None, design: Design = None) -> Self:
        """Fit the posterior.

        Args:
            X: The observations.
            y: Ignored.
            design: Their design, if the model has one.

        Returns:
            The estimator.
        """
        options = self.get_params(deep=False)
        if design is not None:
            options["design"] = design
        dims = options.pop("dims")
        self.posterior_ = fit(self._arrays(X, dims, reset=True), **options)
        self.covariance_ = self.posterior_.covariance
        self.n_iter_ = self.posterior_.iterations
        mean = self.posterior_.mean
        self.location_ = mean if is_multiway(X) else np.ravel(mean)
        self.n_features_in_ = math.prod(self.posterior_.dims)
        return self

    def fit_transform(self, X: Data, y: None = None, design: Design = None) -> Data:
        """Fit, and whiten the same observations.

        Args:
            X: The observations.
            y: Ignored.
            design: Their design, if the model has one.

        Returns:
            Their whitened residuals, in the shape of `X`.
        """
        return self.fit(X, y, design).transform(X, self.design if design is None else design)

    @property
    def precision_(self) -> Covariance:
        """The inverse of `covariance_`, with the same structure."""
        return self.covariance_.inverse()

    def get_precision(self) -> Array:
        """The inverse of the covariance.

        Returns:
            A dense p×p array.
        """
        check_is_fitted(self, "posterior_")
        return self.precision_.to_dense()

    def score(self, X: Data, y: None = None, design: Design = None) -> float:
        """Score how well the fit predicts observations.

        Args:
            X: New observations.
            y: Ignored.
            design: Their design, if the model has one.

        Returns:
            Their mean log predictive density.
        """
        arrays = self._new(X)
        return float(np.mean(self.posterior_.log_predictive(arrays, design=design)))

    def mahalanobis(self, X: Data, design: Design = None) -> Data:
        """Measure how far observations are from the mean.

        Args:
            X: New observations.
            design: Their design, if the model has one.

        Returns:
            The squared Mahalanobis distance of each.
        """
        arrays = self._new(X)
        distances = self.posterior_.mahalanobis(arrays, design=design)
        return distances if is_multiway(X) else np.asarray(distances)

    def transform(self, X: Data, design: Design = None) -> Data:
        """Whiten observations.

        Args:
            X: New observations.
            design: Their design, if the model has one.

        Returns:
            Their whitened residuals, in the shape of `X`.
        """
        arrays = self._new(X)
        white = self.posterior_.whiten(arrays, design=design)
        return white if is_multiway(X) else np.asarray(white).reshape(len(white), -1)
