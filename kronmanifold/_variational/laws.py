"""The posterior law of Σ in each family, in the coordinates of the data's subspace."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, gammaln

from .._data.subspace import Subspace
from .._distributions.inverse_wishart import draw_dense, draw_root
from .._distributions.tensor_normal import normal_logpdf
from .._linalg.covariance import Covariance
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import unit_determinants
from .._types import Array
from .priors import check_mean_exists


@dataclass(frozen=True)
class Law(ABC):
    """A law of Σ, stated by its mean and its degrees of freedom.

    Attributes:
        centre: The separable part of the mean, with Cholesky roots.
        mean: `E[Σ]`.
        dfs: The degrees of freedom of each inverse-Wishart law in it.
        prior_dfs: The prior's degrees of freedom in the fit that gave the centre.
        added_dfs: What the data added to those.
        separability: The weight of the prior in the mean, for the exact family.
    """

    family: ClassVar[str]
    assumptions: ClassVar[str]

    centre: KroneckerMatrix
    mean: Covariance
    dfs: Sequence[float]
    prior_dfs: Sequence[float]
    added_dfs: Sequence[float]
    separability: float | None = None

    def __post_init__(self) -> None:
        for mode in range(len(self.centre.dims)):
            index, order = self.law_of(mode)
            check_mean_exists(self.dfs[index], order)

    @abstractmethod
    def law_of(self, mode: int) -> tuple[int, int]:
        """The index and order of the inverse-Wishart law that holds a mode's correlations."""

    @abstractmethod
    def draw(self, count: int, subspace: Subspace, rng: np.random.Generator) -> Any:
        """Draws of Σ, at its full size."""

    @abstractmethod
    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        """Normal arrays, each with a draw of Σ of its own as its covariance."""

    @abstractmethod
    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """The log density of arrays, from these measures under the predictive covariance."""

    def correlation_df(self, mode: int, information: Array | float) -> Array | float:
        """The degrees of freedom of a 2×2 block, with the data's part scaled by `information`."""
        index, order = self.law_of(mode)
        return self.prior_dfs[index] - order + 2 + self.added_dfs[index] * information


class JointLaw(Law):
    family = "joint"
    assumptions = (
        "Intervals are as wide as the number of observations makes them, but their centres pool "
        "all the fibres of a mode, so they assume that its correlations are the same in each."
    )

    @property
    def _spare_df(self) -> float:
        """The scale matrix over the mean."""
        return self.dfs[0] - self.mean.shape[0] - 1

    def law_of(self, mode: int) -> tuple[int, int]:
        return 0, self.mean.shape[0]

    def draw(self, count: int, subspace: Subspace, rng: np.random.Generator) -> Array:
        scale = (self.mean * self._spare_df)._embedded(subspace.embeddings)
        return draw_dense(self.dfs[0], scale, count, rng)

    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((count, *self.mean.dims))
        stretch = np.sqrt(self._spare_df / rng.chisquare(self._spare_df + 2, count))
        return self.mean._colour(noise) * stretch.reshape(-1, *[1] * len(self.mean.dims))

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """A multivariate t."""
        spare, half = self._spare_df, np.maximum(cells, 1) / 2
        ratio = np.where(cells, gammaln(half) - betaln(spare / 2 + 1, half), 0)
        normaliser = ratio - (logdets + cells * math.log(math.pi * spare)) / 2
        return normaliser - (spare + 2 + cells) / 2 * np.log1p(distances / spare)


class ExactLaw(JointLaw):
    family = "exact"
    assumptions = "Correlations are those of the separable centre. " + JointLaw.assumptions


class MeanFieldLaw(Law):
    family = "mean-field"
    assumptions = (
        "Intervals assume that the covariance is separable: each pools all the fibres of its "
        "mode, and is too narrow if their correlations differ."
    )

    def law_of(self, mode: int) -> tuple[int, int]:
        return mode, self.centre.dims[mode]

    def _draw_one(self, rng: np.random.Generator) -> KroneckerMatrix:
        frame = [
            draw_root(df, root.root * math.sqrt(df - len(root.root) - 1), rng)
            for df, root in zip(self.dfs, self.centre._roots, strict=True)
        ]
        return KroneckerMatrix._from_roots(unit_determinants(frame))

    def draw(
        self, count: int, subspace: Subspace, rng: np.random.Generator
    ) -> list[KroneckerMatrix]:
        return [self._draw_one(rng)._embedded(subspace.embeddings) for _ in range(count)]

    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        residuals = rng.standard_normal((count, *self.centre.dims))
        for residual in residuals:
            residual[...] = self._draw_one(rng)._colour(residual)
        return residuals

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """There is no closed form; this is the normal law with the predictive covariance."""
        return normal_logpdf(distances, logdets, cells)


LAWS: dict[str, type[Law]] = {law.family: law for law in (JointLaw, MeanFieldLaw, ExactLaw)}
