"""From a prior's name, or a user's own prior, to its parameters in the data's subspace."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.sketch import Sketch
from .._data.subspace import Subspace
from .._distributions.inverse_wishart import InverseWishart
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import Cholesky, Frame, Root, scale_first
from .._scatter.base import Scatter
from .._scatter.dense import DenseScatter
from .._scatter.kronecker import KroneckerScatter
from .._types import Array

# The weak joint prior counts as this many observations.
WEAK_WEIGHT = 0.01


class JointPrior(NamedTuple):
    """`IW(df, Λ)` on the whole covariance, where `Λ = scale + data_share · S`."""

    df: float
    scale: Scatter | None
    logdet: float | None
    data_share: float = 0.0


class ModePriors(NamedTuple):
    """`IW(df_k, Λ_k)` on each factor."""

    dfs: Sequence[float]
    scales: Frame


def kronecker_prior(df: float, scale: Frame) -> JointPrior:
    return JointPrior(df, KroneckerScatter(scale), KroneckerMatrix._from_roots(scale).logdet())


def _identities(sketch: Sketch, variances: Sequence[float]) -> Frame:
    pairs = zip(sketch.dims, variances, strict=True)
    return [Cholesky(np.eye(size) * math.sqrt(variance)) for size, variance in pairs]


def _block(root: Root, kept: Array) -> Root:
    return Cholesky.of(root.matrix[np.ix_(kept, kept)])


def _unknown(prior: Any, family: str, names: str, own: str) -> Exception:
    error = ValueError if isinstance(prior, str) else TypeError
    return error(f"For the {family} family, prior must be {names} or {own}, not {prior!r}.")


def joint_prior(prior: Any, sketch: Sketch, subspace: Subspace) -> JointPrior:
    cells = math.prod(sketch.dims)
    if isinstance(prior, InverseWishart):
        return _own_joint_prior(prior, sketch.n, subspace)
    name = "weak" if prior is None else prior if isinstance(prior, str) else None
    if name == "weak":
        return kronecker_prior(cells + 1 + WEAK_WEIGHT, scale_first(sketch.centre, WEAK_WEIGHT))
    if name == "isotropic":
        variances = [sketch.trace / sketch.n / cells] + [1.0] * (len(sketch.dims) - 1)
        return kronecker_prior(cells + 2, _identities(sketch, variances))
    if name == "sample-covariance":
        return JointPrior(cells + 2, None, None, 1 / sketch.n)
    names = "'weak', 'isotropic', 'sample-covariance', 'empirical-bayes' (family 'exact' only)"
    raise _unknown(prior, "joint or exact", names, "an InverseWishart")


def _own_joint_prior(prior: InverseWishart, n: float, subspace: Subspace) -> JointPrior:
    scale, cells = prior._scale, math.prod(subspace.dims)
    if scale.dims not in (subspace.dims, (cells,)):
        raise ValueError(
            f"The prior's scale has dims {scale.dims}. The data need a KroneckerMatrix of dims "
            f"{subspace.dims}, or a dense matrix of order {cells}."
        )
    check_mean_exists(prior.df + n, cells)
    # The marginal of a block has one degree of freedom less for each row left out.
    df = prior.df - cells + math.prod(subspace.ranks)
    if scale.dims == subspace.dims:
        return kronecker_prior(df, list(map(_block, scale._roots, subspace.kept)))
    kept = subspace.select(np.arange(cells).reshape(subspace.dims)).ravel()
    root = _block(scale._roots[0], kept)
    return JointPrior(df, DenseScatter(root.matrix, subspace.ranks), root.logdet)


def mode_priors(prior: Any, sketch: Sketch, subspace: Subspace) -> ModePriors:
    dims = sketch.dims
    if isinstance(prior, list | tuple) and all(isinstance(one, InverseWishart) for one in prior):
        return _own_mode_priors(prior, sketch, subspace)
    name = "weak" if prior is None else prior if isinstance(prior, str) else None
    if name == "weak":
        return ModePriors([size + 2 for size in dims], sketch.centre)
    if name == "isotropic":
        share = (sketch.trace / sketch.n) ** (1 / len(dims))
        return ModePriors(
            [size + 2 for size in dims], _identities(sketch, [share / d for d in dims])
        )
    raise _unknown(
        prior, "mean-field", "'weak', 'isotropic'", "a list of one InverseWishart for each mode"
    )


def _own_mode_priors(
    priors: Sequence[InverseWishart], sketch: Sketch, subspace: Subspace
) -> ModePriors:
    orders = tuple(prior._order for prior in priors)
    if orders != subspace.dims:
        raise ValueError(
            f"The priors' scales have orders {orders}, and the modes have sizes {subspace.dims}."
        )
    dfs, scales = [], []
    for mode, (prior, kept) in enumerate(zip(priors, subspace.kept, strict=True)):
        check_mean_exists(prior.df + sketch.fibres(mode), prior._order)
        dfs.append(prior.df - prior._order + len(kept))
        scales.append(_block(Cholesky.of(prior._scale.to_dense()), kept))
    return ModePriors(dfs, scales)


def check_mean_exists(df: float, order: int) -> None:
    if df <= order + 1:
        raise ValueError(
            f"With this prior the posterior has {df:g} degrees of freedom, and no mean unless it "
            f"has more than {order + 1}. Raise the prior's df."
        )
