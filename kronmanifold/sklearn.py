"""A scikit-learn estimator. It needs the `sklearn` extra."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ._checks import mode_sizes, numeric_array, optional_module
from ._fitting.fit import fit

optional_module("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["KroneckerCovariance"]


class KroneckerCovariance(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """`kronmanifold.fit` as an estimator, for pipelines and model selection.

    `X` is an array of shape `(n, d_0, …, d_{D-1})` or, with `dims`, flat rows in C order. NaN is a
    missing cell.

    Args:
        dims: The shape of one observation. Flat rows need it.
        family: As for `fit`, and so are `prior`, `center`, `tol` and `max_iterations`.

    Attributes:
        posterior_: The `Posterior`.
        covariance_: Its covariance, which is structured; `to_dense()` gives the array.
        location_: Its mean, shaped as one observation of `X`.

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
        prior: Any = None,
        center: Any = True,
        rank: Any = None,
        tol: float | None = None,
        max_iterations: int = 1000,
    ) -> None:
        self.dims = dims
        self.family = family
        self.prior = prior
        self.center = center
        self.rank = rank
        self.tol = tol
        self.max_iterations = max_iterations

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _arrays(self, X: Any, dims: Sequence[int] | None, reset: bool) -> Any:
        if np.ndim(X) != 2:
            if reset and dims is not None and np.shape(X)[1:] != mode_sizes(dims):
                raise ValueError(f"X has shape {np.shape(X)}, which does not go with dims={dims}.")
            return X
        if dims is None:
            raise ValueError("X has flat rows, so the estimator needs dims=, the shape of one.")
        if np.ma.isMaskedArray(X):
            X = numeric_array(X, "X")
        rows = validate_data(self, X, reset=reset, ensure_all_finite="allow-nan")
        if rows.shape[1] != math.prod(mode_sizes(dims)):
            raise ValueError(
                f"X has {rows.shape[1]} columns, and dims={dims} needs {math.prod(dims)}."
            )
        return rows.reshape(len(rows), *dims)

    def _new(self, X: Any) -> Any:
        check_is_fitted(self, "posterior_")
        return self._arrays(X, self.posterior_.dims, reset=False)

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit the posterior; `y` is ignored."""
        options = {name: value for name, value in self.get_params().items() if name != "dims"}
        self.posterior_ = fit(self._arrays(X, self.dims, reset=True), **options)
        self.covariance_ = self.posterior_.covariance
        self.location_ = self.posterior_.mean.ravel() if np.ndim(X) == 2 else self.posterior_.mean
        self.n_features_in_ = math.prod(self.posterior_.dims)
        return self

    def score(self, X: Any, y: None = None) -> float:
        """The mean log predictive density of the observations."""
        arrays = self._new(X)
        return float(np.mean(self.posterior_.log_predictive(arrays)))

    def mahalanobis(self, X: Any) -> Any:
        """The squared Mahalanobis distance of each observation."""
        arrays = self._new(X)
        return self.posterior_.mahalanobis(arrays)

    def transform(self, X: Any) -> Any:
        """The whitened observations, in the shape of `X`."""
        arrays = self._new(X)
        white = self.posterior_.whiten(arrays)
        return white.reshape(len(white), -1) if np.ndim(X) == 2 else white
