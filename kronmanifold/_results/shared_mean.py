"""The fitted mean of a formula: coefficients that the cells share, and their uncertainty.

Take white coefficients, in which `A = Σ X_iᵀ P_i X_i` is I. Cluster g has the part `B_g` of A, and
the score `s_g = Σ X_iᵀ P_i r_i`. Leaving it out moves the coefficients by `d_g = (I − B_g)⁻¹ s_g`,
and the sandwich is `Σ d_g d_gᵀ`. For a contrast c let `v_g = B_g (I − B_g)⁻¹ c`. Satterthwaite's
degrees of freedom are `(tr G)² / ‖G‖²`, with `G = diag(cᵀv_g + v_gᵀv_g) − [v_gᵀ v_h]`.

The weights `P_i` are estimated from the same data, which neither the sandwich nor A⁻¹ sees, so
both are widened where the fibres are few.

A direction that one cluster alone determines leaves no residual. It takes the model's variance if
that cluster is one observation, and otherwise has no standard error.

References:
    Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with
    multi-stage samples. Survey Methodology 28, 169-181. Pustejovsky and Tipton (2018). Small-sample
    methods for cluster-robust variance estimation. J. Bus. Econ. Stat. 36, 672-683. Kackar and
    Harville (1984). Approximations for standard errors of estimators of fixed and random effects in
    mixed linear models. J. Am. Stat. Assoc. 79, 853-862.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array
from kronmanifold._data.clusters import cluster_sums
from kronmanifold._data.covariates import covariate_table
from kronmanifold._data.formula import Formula, Variables, as_variable
from kronmanifold._data.labels import Labels, some
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.e_step import EStep
from kronmanifold._model.exact_em import ExactEStep, is_affordable, under_exact_covariance
from kronmanifold._model.expectation import Expectation
from kronmanifold._model.family import Family
from kronmanifold._model.mean import LONE, Columns, Design, Shared, pseudo_inverse
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.solution import Solution
from kronmanifold._types import Array, Data

from .estimate import Estimate
from .fitted_mean import needs_exact_covariance

# Fewer independent observations than this take the model's covariance.
_LEAST_OBSERVATIONS = 5
# With fewer observations for each cell, weights from an unstructured covariance would overfit.
OBSERVATIONS_PER_CELL = 2
# A contrast with more than this share of its variance in a lone cluster rests on that cluster.
_LONE_SHARE = 1e-8
# A structure with more parameters is followed along this many random directions.
_MOST_DIRECTIONS = 40
# Weights may spend the first share of the fibres at no charge, which costs an interval under one
# point of its coverage, and keeps a large trial's errors the usual ones. The prior stops the rise.
_HARMLESS_SHARE = 0.03
_MOST_SHARE = 0.9


class SharedErrors(NamedTuple):
    """The uncertainty of the white coefficients.

    Attributes:
        root: The q×q matrix that takes white coefficients to the formula's.
        sandwich: Their covariance.
        gains: `B_g (I − B_g)⁻¹` for each of g clusters, of shape `(g, q, q)`.
        lone: The projection on the directions that have the model's variance.
        slopes: The changes of that variance with the errors of structures' parameters, `(m, q, q)`.
        model_df: Its degrees of freedom apart from those, or 0 if it does not hold.
        method: A phrase that says how the covariance was made.
    """

    root: Array
    sandwich: Array
    gains: Array
    lone: Array
    slopes: Array
    model_df: float
    method: str

    def df(self, weights: Array) -> float:
        """Satterthwaite's degrees of freedom of one combination; NaN if it has no variance."""
        contrast = weights @ self.root
        length = np.linalg.norm(contrast)
        if not length > 0:
            return math.nan
        contrast /= length
        moves = self.gains @ contrast
        diagonal = moves @ contrast
        lengths = np.square(moves).sum(axis=1)
        trace = diagonal.sum()
        squares = (diagonal**2 - lengths**2).sum() + np.square(moves.T @ moves).sum()
        lone = contrast @ self.lone @ contrast
        if lone < _LONE_SHARE:
            return float(trace**2 / squares)
        if not self.model_df:
            return math.nan
        own = self.lone @ contrast
        squares += lone**2 / self.model_df + np.square(self.slopes @ own @ own).sum() / 2
        return max(float((trace + lone) ** 2 / squares), 1.0)


@dataclass(frozen=True)
class SharedMean:
    """The mean `X_i β` of a formula. Every array here refers to the formula's own columns.

    Attributes:
        formula: The coding.
        of_modes: The formula's variables that are the same for every observation.
        average: The mean of `X_i` over the observations, of shape `(*dims, q)`.
        leverage_root: The q×q matrix R for which `‖xᵀR‖²` is the leverage of a cell's row x.
    """

    formula: Formula
    of_modes: Variables
    average: Array
    leverage_root: Array
    deferred_coefficients: Deferred[Array]
    deferred_errors: Deferred[SharedErrors | None]

    # It has none of these, which a `FittedMean` may have.
    columns = Columns()
    is_stated = False
    pooled = ()
    record = None
    undetermined = None

    @property
    def names(self) -> list[str]:
        """The names of the q columns."""
        return list(self.formula.names)

    @property
    def coefficients(self) -> Array:
        """β, of shape `(q,)`."""
        return self.deferred_coefficients.get()

    @property
    def errors(self) -> SharedErrors:
        errors = self.deferred_errors.get()
        assert errors is not None
        return errors

    def df(self, weights: Array) -> Array:
        """The degrees of freedom of each row of weights, from the shape `(r, q)` to `(r,)`."""
        return np.array([self.errors.df(row) for row in weights])

    def work_out(self) -> None:
        """Work out all that waits for the observations."""
        self.deferred_coefficients.get()
        self.deferred_errors.get()

    def labelled_coefficients(self, labels: Labels) -> Data:
        """β, with its names if the data had labels."""
        return labels.stacked(self.coefficients.copy(), "coefficient", self.names)

    def at(self, rows: Array) -> Array:
        """The means at a design of shape `(n, *dims, q)`; NaN in a cell that lacks a variable."""
        return np.tensordot(rows, self.coefficients, 1)

    def leverages(self, rows: Array) -> Array:
        """The mean leverage of each observation's cells, of shape `(n,)`."""
        squares = np.square(np.tensordot(rows, self.leverage_root, 1)).sum(axis=-1)
        return np.nan_to_num(squares).reshape(len(rows), -1).mean(axis=1)

    def rows_of(
        self, design: Design, labels: Labels, count: int, variables: Mapping[str, Any] | None = None
    ) -> Array:
        """The design of new observations, of shape `(count, *dims, q)` or `(1, *dims, q)`.

        Args:
            design: A table with a row for each observation, whose columns go before coordinates.
            labels: The labels of the observations, with the coordinates along them.
            count: Their number.
            variables: Arrays with an axis for the observations and for each mode, which go before
                all else. They may give a mode another size, if they hold all that varies along it.
        """
        order = self.average.ndim - 1
        given = {name: as_variable(name, one)[0] for name, one in (variables or {}).items()}
        needed = [name for name in self.formula.levels if name not in given]
        columns = {name: labels.covariates[name] for name in needed if name in labels.covariates}
        if design is not None:
            own = [name for name in needed if name not in self.of_modes]
            for name, column in covariate_table(design, labels, count, own).columns.items():
                columns[name] = np.ma.array(column.values, mask=column.is_missing)
        for name in needed:
            if name in columns:
                given[name] = as_variable(name, columns[name])[0].reshape(-1, *[1] * order)
            elif name in self.of_modes:
                given[name] = self.of_modes[name]
            else:
                raise ValueError(
                    f"The fit has a formula, so new observations need {name!r}, as a coordinate or "
                    "in design=."
                )
        shape = np.broadcast_shapes((1,) * (1 + order), *(one.shape for one in given.values()))
        sizes = zip(shape[1:], self.average.shape[:-1], strict=True)
        dims = [fitted if size == 1 else size for size, fitted in sizes]
        rows = self.formula.rows(given, shape)
        return np.broadcast_to(rows, (shape[0], *dims, len(self.names)))

    def row_of_contrast(self, weights: str | ArrayLike | Mapping[str, float]) -> Array:
        """A name, weights by name or a weight for each column, as the last of these."""
        names = self.names
        known = some(list(map(repr, names)), 20)
        if isinstance(weights, str):
            weights = {weights: 1}
        if isinstance(weights, Mapping):
            for name in set(weights) - set(names):
                raise ValueError(f"The formula has no column {name!r}. It has {known}.")
            weights = [weights.get(name, 0) for name in names]
        row = finite_array(weights, "weights")
        if row.shape != (len(names),):
            raise ValueError(f"weights needs one number for each of the columns {known}.")
        return row

    def estimate(self, weights: Array, **presentation: Any) -> Estimate:
        """Combinations of β, for weights of shape `(..., q)`. `Estimate` takes the rest."""
        errors = self.errors
        white = weights @ errors.root
        variances = np.sum(white @ errors.sandwich * white, axis=-1)
        df = self.df(weights.reshape(-1, len(self.names))).reshape(weights.shape[:-1])
        standard_errors = np.sqrt(np.where(np.isnan(df), np.nan, variances))
        values = weights @ self.coefficients
        return Estimate(values, standard_errors, df, method=errors.method, **presentation)


def _coefficients(expectation: Expectation) -> Array:
    mean = expectation.data.mean
    assert isinstance(mean, Shared)
    return mean.transform @ expectation.coefficients


def shared_mean(expectation: Expectation) -> SharedMean:
    """The mean under the fit's own covariance, without standard errors."""
    mean = expectation.data.mean
    assert isinstance(mean, Shared)
    root = np.linalg.cholesky(pseudo_inverse(mean.gram(expectation.weights)))
    return SharedMean(
        formula=mean.formula,
        of_modes=mean.of_modes,
        average=mean.average,
        leverage_root=mean.transform @ root,
        deferred_coefficients=Deferred.known(_coefficients(expectation)),
        deferred_errors=Deferred.known(None),
    )


def _free_values(e_step: EStep) -> float:
    """The observed values, less the coefficients."""
    return float(e_step.cells.sum()) - len(e_step.coefficients)


def _model_df(e_step: EStep) -> float:
    """The degrees of freedom that the scale and the full factors leave the model's variance.

    A full factor counts as it would for a combination of one level, which is the least.
    """
    metadata = e_step.data.metadata
    levels = sum(metadata.labels.dims[mode] for mode in metadata.full_modes)
    return _free_values(e_step) / max(levels, 1)


def _variance_slopes(e_step: EStep, distribution: Family) -> Array:
    """How the white coefficients' covariance changes with each error of a structure's parameters.

    With `a = Σ⁻¹ fill(X) T`, it changes by `aᵀ ∂Σ a`.
    """
    assert e_step.equations is not None
    columns = e_step.equations.columns
    size = len(columns)
    pulls = e_step.covariance.inverse().multiply(columns.reshape(-1, *e_step.covariance.dims))

    def covariance(mode: int, scale: float, factor: Factor) -> Array:
        factors = list(distribution.centre.factors)
        factors[mode] = factor
        moved = Kronecker(factors).multiply(pulls)
        return scale * pulls.reshape(size, -1) @ moved.reshape(size, -1).T

    slopes = []
    for mode, factor in enumerate(distribution.centre.factors):
        uncertainty = distribution.parameters_of(mode)
        if uncertainty is None:
            continue
        scale = factor.variances.mean() / uncertainty.estimate.variances.mean()
        for direction in uncertainty.directions(_MOST_DIRECTIONS):
            slopes.append(uncertainty.slope(partial(covariance, mode, scale), direction))
    return np.reshape(slopes, (-1, size, size))


def _widening(e_step: EStep) -> Array:
    """The matrix that widens the white coefficients' errors for weights that the data chose.

    Weights that cost r regressors of ν fibres raise the variance by about `1 / (1 − r / ν)`, and
    shrink the residuals' by as much. A structure has few parameters, and is taken to cost none.
    """
    equations = e_step.equations
    assert equations is not None
    metadata = e_step.data.metadata
    dims = metadata.labels.dims
    shares = np.zeros(equations.root.shape)
    for mode in metadata.full_modes:
        shares += equations.regressors([mode]) * dims[mode] / _free_values(e_step)
    if isinstance(e_step, ExactEStep):
        fibres = e_step.total_weight * metadata.observed_share
        shares += equations.regressors(range(len(dims))) / fibres
    values, axes = np.linalg.eigh(shares)
    return axes / (1 - np.clip(values - _HARMLESS_SHARE, 0, _MOST_SHARE)) @ axes.T


def _errors(e_step: EStep, distribution: Deferred[Family]) -> SharedErrors:
    """The sandwich over the clusters, or the model's covariance if the observations are few."""
    data = e_step.data
    equations = e_step.equations
    assert equations is not None and isinstance(data.mean, Shared)
    slope = e_step.equation_slope()
    root = data.mean.transform @ equations.inverse_root / math.sqrt(slope)
    identity = np.eye(len(root))
    widening = _widening(e_step)
    nothing = np.zeros((0, *identity.shape))
    is_few = data.clusters is None and data.mean.count < _LEAST_OBSERVATIONS
    if is_few:
        slopes = _variance_slopes(e_step, distribution.get())
        df = _model_df(e_step) / float(np.linalg.norm(widening, 2))  # Weights spend fibres too.
        widened = widening @ widening
        return SharedErrors(root, widened, nothing, identity, slopes, df, "the model's covariance")

    shares, axes = np.linalg.eigh(cluster_sums(data.clusters, equations.informations()))
    is_lone = shares > 1 - LONE
    stretches = 1 / np.where(is_lone, np.inf, 1 - shares)
    scores = np.einsum("gjk,gj->gk", axes, cluster_sums(data.clusters, equations.scores))
    moves = np.einsum("gjk,gk->gj", axes, scores * stretches)
    gains = axes * (shares * stretches)[:, None] @ axes.transpose(0, 2, 1)
    lone_axes = axes.transpose(0, 2, 1)[is_lone]
    lone = lone_axes.T @ lone_axes
    sandwich = widening @ (moves.T @ moves / slope + lone) @ widening

    units = "observations" if data.clusters is None else "clusters"
    method = f"a sandwich that leaves out each of {len(moves):,} {units}"
    model_df = _model_df(e_step) if data.clusters is None else 0.0
    return SharedErrors(root, sandwich, gains, lone, nothing, model_df, method)


def assumes_separability(metadata: Metadata) -> bool:
    """Whether a separable covariance that nobody chose could bias a formula's mean."""
    return needs_exact_covariance(metadata) and sum(size > 1 for size in metadata.labels.dims) > 1


def can_drop_separability(metadata: Metadata) -> bool:
    """Whether the observations are enough to weigh the cells by an unstructured covariance."""
    cells = math.prod(metadata.labels.dims)
    return is_affordable(metadata) and metadata.count >= OBSERVATIONS_PER_CELL * cells


def posterior_shared_mean(
    solution: Solution, estimate: Family, with_errors: Deferred[Family]
) -> SharedMean:
    """The mean of a posterior. Its standard errors, and any refit, wait for their first use."""
    data = solution.data
    mean = shared_mean(solution.expectation)
    is_biased = assumes_separability(data.metadata) and not solution.expectation.is_refilled

    def final() -> EStep:
        if not (is_biased and can_drop_separability(data.metadata)):
            return solution.e_step
        with data.read_again():
            return under_exact_covariance(solution, estimate.modelled())

    e_step = Deferred(final)

    def errors() -> SharedErrors | None:
        with serial_blas():
            return _errors(e_step.get(), with_errors)

    return replace(
        mean,
        deferred_coefficients=Deferred(lambda: _coefficients(e_step.get())),
        deferred_errors=Deferred(errors),
    )
