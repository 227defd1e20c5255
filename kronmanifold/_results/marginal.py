"""Marginal means, their differences, and the F test of each term, as in emmeans.

The *reference grid* has a point for every combination of the factors' levels, with each numeric
covariate at its mean. Every table here is a Kronecker product of one *operator* for each variable,
applied to the fitted means on that grid:

    the identity        keeps a factor's levels;
    [−1 | I]            takes each level less the first;
    d I − 11ᵀ           compares all d levels, whatever their order;
    1ᵀ / d              averages over a factor that is not named.

A term is tested by comparing the levels of all its variables at once. For r independent values b
with the estimated covariance V, the test is Hotelling's, `bᵀV⁻¹b (η − r + 1) / (η r)` against
`F(r, η − r + 1)`. Here η is the degrees of freedom of a Wishart matrix that varies as much as V.

References:
    Searle, Speed and Milliken (1980). Population marginal means in the linear model. The American
    Statistician 34.
    Tipton and Pustejovsky (2015). Small-sample adjustments for tests of moderators and model fit
    using robust variance estimation in meta-regression. Journal of Educational and Behavioral
    Statistics 40.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from kronmanifold._checks import listed
from kronmanifold._data.alignment import locate
from kronmanifold._data.clusters import cluster_sums
from kronmanifold._data.design import INTERCEPT, Coding
from kronmanifold._data.formula import as_variable
from kronmanifold._data.labels import Labels, Levels, Mode, level_texts, some
from kronmanifold._deferred import Deferred
from kronmanifold._model.mean import whitening_basis
from kronmanifold._types import Array, Data

from .combinations import Combinations
from .contrasts import contrasts, in_combinations
from .estimate import NO_ERRORS, Estimate, JointTest, NoJointTest
from .fitted import Fitted
from .fitted_mean import FittedMean
from .shared_mean import SharedMean

if TYPE_CHECKING:
    import pandas

Factors = Mode | Sequence[Mode] | None
# An operator for each variable that is named, with a column for each of its levels.
Operators = Mapping[str, csr_array]
Test = JointTest | NoJointTest

# No test takes more combinations than this after `design=`, or a factor with more levels.
_MOST_TESTED = 1000
# The degrees of freedom of a formula's test are measured in at most so many directions.
_MOST_DIRECTIONS = 200
# An eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-12
# A combination that is this much shorter than the longest follows from the others.
_LEAST_SIZE = 1e-9
_TOO_MANY = NoJointTest("the entries are too many for the degrees of freedom")


def _identity(size: int) -> csr_array:
    return sparse.eye_array(size, format="csr")


def _less_the_first(size: int) -> csr_array:
    return csr_array(sparse.hstack([-np.ones((size - 1, 1)), _identity(size - 1)]))


def _comparing(size: int) -> csr_array:
    """Whole numbers, so that each row sums to exactly zero. Two levels need only one row."""
    rows = size * np.eye(size) - 1
    return csr_array(rows[:1] if size == 2 else rows)


def _average(size: int) -> csr_array:
    return csr_array(np.full((1, size), 1 / size))


def _total(operator: csr_array) -> csr_array:
    """The operator on a quantity that is the same at all the levels."""
    return csr_array(operator.sum(axis=1)[:, None])


def _product(operators: Sequence[csr_array]) -> csr_array:
    return csr_array(reduce(partial(sparse.kron, format="csr"), operators, _identity(1)))


def _applied(operators: Sequence[csr_array], matrix: Array) -> Array:
    """`_product(operators) @ matrix`, with one operator at a time."""
    columns = matrix.shape[1]
    for operator in operators:
        matrix = (operator @ matrix.reshape(operator.shape[1], -1)).T
    return matrix.reshape(columns, -1).T


def _subsets(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Every subset, from the empty one to the whole."""
    sizes = range(len(names) + 1)
    return [subset for size in sizes for subset in itertools.combinations(names, size)]


def _wishart_df(shares: Array, repeats: int = 1) -> float:
    """The η of a sum of independent outer products, whose means are `shares ⊗ I`.

    The variances of the entries of a standardised Wishart matrix of order r sum to
    `r (r + 1) / η`. Those of an outer product with the mean S sum to `tr(S)² + ‖S‖²`.

    Args:
        shares: Each cluster's part in the covariance of k combinations, of shape `(g, k, k)`.
        repeats: The order of I.
    """
    basis = whitening_basis(shares.sum(axis=0))
    white = basis.T @ shares @ basis
    traces = np.einsum("gjj->g", white)
    order = basis.shape[1] * repeats
    variance = repeats**2 * np.square(traces).sum() + repeats * np.square(white).sum()
    return order * (order + 1) / variance


def _joint_df(shares: Array, directions: Array, df: Array, repeats: int = 1) -> float:
    """`_wishart_df`, lowered by as much as that overstates the known `df` in some directions."""
    parts = np.sum(directions @ shares * directions, axis=-1)
    alone = parts.sum(axis=0) ** 2 / np.square(parts).sum(axis=0)
    return _wishart_df(shares, repeats) / float(np.mean(alone / df))


def _welch_share(shares: Array, parts: Array, sandwich: Array) -> float:
    """The share of `_wishart_df` that is left if the clusters' variances differ, at most 1.

    A cluster's variance is read from the sandwich, in the directions that the cluster informs.
    `parts` are the clusters' expected parts in the sandwich, and `shares` are those in the test.
    """
    found, expected = (np.tensordot(parts, total) for total in (sandwich, parts.sum(axis=0)))
    variances = np.divide(found, expected, out=np.ones(len(parts)), where=expected > 0)
    return min(_wishart_df(shares * variances[:, None, None]) / _wishart_df(shares), 1.0)


def _hotelling(values: Array, covariance: Array, rank: int, df: float) -> Test:
    """The test of values of which `rank` are independent, if their covariance has `df`."""
    denominator_df = df - rank + 1
    if not round(denominator_df, 6) >= 1:
        return _TOO_MANY
    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[-rank] <= _ROUNDING * variances[-1]:
        return NoJointTest("some entries follow exactly from the others")
    squares = np.square(values / errors @ axes[:, -rank:]) / variances[-rank:]
    return JointTest(float(squares.sum() * denominator_df / (df * rank)), rank, denominator_df)


class _Table(NamedTuple):
    """Combinations of the grid's means, in arrays with an axis for each operator."""

    values: Array
    standard_errors: Array
    df: Array
    method: str
    test: Callable[[], Test]


class _DesignGrid:
    """The grid after `design=`, or with no covariate. Each mode interacts with every covariate.

    An entry is a contrast of the design's columns, in a combination of the cells.

    Attributes:
        factors: The levels of each factor. The modes are factors, unless the mean is pooled there.
        means: The value at which each numeric covariate is held.
        terms: The variables of each term, and for each of them the number of values to compare.
    """

    def __init__(self, fitted: Fitted, mean: FittedMean, data: Data) -> None:
        self._fitted = fitted
        self._mean = mean
        self._data = data
        labels = fitted.metadata.labels
        self._coding = coding = mean.columns.coding or Coding({})
        if not coding.adds_intercept:
            raise ValueError(
                "The design was coded already, with its own intercept, so its factors are not "
                "known. Fit with formula=, or give design= the covariates themselves."
            )
        self._modes = {labels.name(mode): size for mode, size in enumerate(labels.dims)}
        if shared_names := sorted(self._modes.keys() & coding.levels.keys()):
            raise ValueError(f"{shared_names[0]!r} names a mode and a covariate. Rename one.")
        free_modes = {
            labels.name(mode): labels.or_positions(mode)
            for mode in range(len(labels.dims))
            if mode not in mean.pooled
        }
        self.factors = {name: np.array(own) for name, own in coding.levels.items() if own}
        self.factors |= free_modes
        by_column = dict(zip(coding.names, self._observed_average(), strict=True))
        self.means = {name: by_column[name] for name, own in coding.levels.items() if not own}

        # A slope is the difference between the values 0 and 1.
        sizes = dict.fromkeys(self.means, 2)
        sizes |= {name: len(levels) for name, levels in self.factors.items()}
        covariates = [(), *((name,) for name in coding.levels)]
        terms = [own + modes for modes in _subsets(list(free_modes)) for own in covariates]
        self.terms = [{name: sizes[name] for name in term} for term in terms[1:]]

    def _observed_average(self) -> Array:
        """The mean of the caller's columns over the observed cells."""
        mean = self._mean
        average = mean.average
        record = mean.record if mean.columns.coding else None
        if record is not None and record.design is not None and record.seen is not None:
            counts = np.bitwise_count(record.seen).sum(axis=1)
            average = np.average(record.design, axis=0, weights=counts)
        return np.linalg.solve(mean.columns.transform.T, average)

    def _rows(self, operators: Operators) -> Array:
        """The contrasts, on the basis of the design, from the operators of its covariates."""
        sums = {name: _total(own) for name, own in operators.items()}
        parts = [_product(list(sums.values()))]
        for name, levels in self._coding.levels.items():
            if name in operators:
                own = operators[name][:, 1:]
            else:
                own = _average(len(levels))[:, 1:] if levels else csr_array([[self.means[name]]])
            parts.append(_product(list((sums | {name: own}).values())))
        return sparse.hstack(parts).toarray() @ self._mean.columns.transform

    def table(self, operators: Operators) -> _Table:
        covariates = {name: own for name, own in operators.items() if name not in self._modes}
        rows = self._rows(covariates)
        weights = _product([operators.get(name, _average(d)) for name, d in self._modes.items()])
        count, cell_count = weights.shape
        cells = Combinations(weights, (count,), ["combination"], np.asarray)
        # The errors of single cells are at hand, even in a posterior without its observations.
        are_single = count == cell_count and not (weights != _identity(count)).nnz
        estimates = contrasts(self._fitted, list(rows), None if are_single else cells, self._data)

        names = [*covariates, *(name for name in self._modes if name in operators)]
        shape = [operators[name].shape[0] for name in names]
        order = [names.index(name) for name in operators]
        values, errors, df = (
            np.reshape([getattr(one, part) for one in estimates], shape).transpose(order)
            for part in ("value", "standard_error", "df")
        )
        test = partial(self._test, rows, weights, estimates)
        return _Table(values, errors, df, estimates[0].method, test)

    def test(self, operators: Operators) -> Test:
        count = math.prod(own.shape[0] for own in operators.values())
        return _TOO_MANY if count > _MOST_TESTED else self.table(operators).test()

    def _covariance(self, rows: Array, weights: csr_array) -> Array:
        """The covariance of the contrasts in the combinations, with a block for each pair.

        A block's symmetric part follows from the covariances of single contrasts, which allow for
        lone observations. The rest comes from the clusters' own parts in the two contrasts.
        """
        errors, weights = in_combinations(self._fitted, weights, self._data)
        own = [errors.covariance(weights, row) for row in rows]
        parts = [errors.parts(weights, row) for row in rows]
        blocks = [[block] * len(rows) for block in own]
        for first, second in itertools.combinations(range(len(rows)), 2):
            of_difference = errors.covariance(weights, rows[first] - rows[second])
            products = parts[first].T @ parts[second]
            between = (own[first] + own[second] - of_difference + products - products.T) / 2
            blocks[first][second] = between
            blocks[second][first] = between.T
        return np.block(blocks)

    def _test(self, rows: Array, weights: csr_array, estimates: Sequence[Estimate]) -> Test:
        """The test of several contrasts builds on that of each, which knows the missing values."""
        tests = []
        for estimate in estimates:
            test = estimate.joint_test
            if len(rows) == 1 or isinstance(test, NoJointTest):
                return test
            tests.append(test)
        repeats = tests[0].numerator_df
        if any(test.left_out or test.numerator_df != repeats for test in tests):
            return NoJointTest("some entries have no standard error")
        if len(rows) * weights.shape[0] > _MOST_TESTED:
            return _TOO_MANY
        record = self._mean.record
        assert record is not None and record.design is not None
        influences = record.design @ rows.T  # The basis is orthogonal.
        shares = cluster_sums(record.clusters, influences[:, :, None] * influences[:, None])
        df = np.array([test.denominator_df + repeats - 1 for test in tests])
        values = np.ravel([estimate.value for estimate in estimates])
        rank = whitening_basis(shares.sum(axis=0)).shape[1] * repeats
        covariance = self._covariance(rows, weights)
        joint_df = _joint_df(shares, np.eye(len(rows)), df, repeats)
        return _hotelling(values, covariance, rank, joint_df)


class _FormulaGrid:
    """The grid after `formula=`, with the attributes of a `_DesignGrid`. An entry is a contrast.

    The grid itself is never formed, since each term's columns depend only on its own variables.
    """

    def __init__(self, mean: SharedMean, labels: Labels) -> None:
        self._mean = mean
        formula = mean.formula
        self.means = formula.means
        self.factors = {name: np.array(levels) for name, levels in formula.factors.items()}
        # A numeric variable is compared at enough values to show the whole of a curve.
        self._values = {name: np.array(values) for name, values in formula.values.items()}
        self._values |= self.factors
        for mode in range(len(labels.dims)):
            name = labels.name(mode)
            levels = labels.or_positions(mode)
            if name in self.means:  # A mode with a slope is shown at its own levels.
                self.factors[name] = levels
            elif name in self.factors:
                # A mode's labels may be numbers or dates, which the formula holds in another form.
                found = locate(as_variable(name, levels)[0], self.factors[name])
                self.factors[name] = levels[found]

        # An interaction holds the main effects of its factors, even if the formula omits them.
        terms: dict[frozenset[str], dict[str, int]] = {}
        for variables in formula.terms.values():
            for left_out in _subsets([name for name in variables if name in formula.factors]):
                term = {name: len(self._values[name]) for name in variables if name not in left_out}
                terms.setdefault(frozenset(term), term)
        self.terms = [term for term in terms.values() if term]

    def _weights(self, operators: Operators, values: Mapping[str, Array]) -> Array:
        """The weights on the q columns, for operators on these values of their variables."""
        import pandas

        formula = self._mean.formula
        held = {name: np.array([mean]) for name, mean in self.means.items()}
        values = {**self._values, **held, **values}
        averages = {name: _average(len(values[name])) for name in values if name not in operators}
        operators = {**operators, **averages}
        count = math.prod(own.shape[0] for own in operators.values())
        weights = np.zeros((count, len(formula.names)))
        terms = [(formula.terms[term], list(columns)) for term, columns in formula.columns.items()]
        if INTERCEPT in formula.names:
            terms.append(([], [formula.names.index(INTERCEPT)]))
        for variables, columns in terms:
            # The term is constant in any other variable, so one value of that serves for all.
            points = [values[name][: None if name in variables else 1] for name in operators]
            own = [one if name in variables else _total(one) for name, one in operators.items()]
            if not all(one.nnz for one in own):
                continue
            grid = pandas.DataFrame(itertools.product(*points), columns=list(operators))
            weights[:, columns] = _applied(own, formula.matrix(grid)[:, columns])
        return weights

    def table(self, operators: Operators) -> _Table:
        values = {name: as_variable(name, self.factors[name])[0] for name in operators}
        weights = self._weights(operators, values)
        shape = [own.shape[0] for own in operators.values()]
        estimate = self._mean.estimate(weights.reshape(*shape, -1))
        test = partial(self._test, weights)
        return _Table(estimate.value, estimate.standard_error, estimate.df, estimate.method, test)

    def test(self, operators: Operators) -> Test:
        values = {name: self._values[name] for name in operators}
        return self._test(self._weights(operators, values))

    def _test(self, weights: Array) -> Test:
        """The test that the combinations are zero, on a basis of them with unit model variance."""
        errors = self._mean.errors
        white = weights @ errors.root
        if not np.isfinite(white).all() or not white.any():
            return NO_ERRORS
        axes, sizes, basis = np.linalg.svd(white, full_matrices=False)
        is_free = sizes > _LEAST_SIZE * sizes[0]
        axes, basis = axes[:, is_free], basis[is_free]
        to_weights = (axes / sizes[is_free]).T @ weights
        # The rows of the axes give directions that do not depend on the choice of basis.
        axes = axes[np.square(axes).sum(axis=1) > _ROUNDING]
        axes = axes[:: math.ceil(len(axes) / _MOST_DIRECTIONS)]
        df = self._mean.df(axes @ to_weights)
        if np.isnan(df).any():
            return NO_ERRORS
        # The directions that have the model's variance count as spread over all the clusters.
        parts = errors.gains if len(errors.gains) else np.zeros((1, *errors.lone.shape))
        parts = parts + errors.lone / len(parts)
        shares = basis @ parts @ basis.T
        joint_df = _joint_df(shares, axes, df)
        if len(basis) > 1:  # A single combination keeps its t test.
            joint_df *= _welch_share(shares, parts, errors.sandwich)
        values = to_weights @ self._mean.coefficients
        covariance = basis @ errors.sandwich @ basis.T
        return _hotelling(values, covariance, len(basis), joint_df)


_Grid = _DesignGrid | _FormulaGrid


def _grid(fitted: Fitted, data: Data) -> _Grid:
    if isinstance(fitted.mean, SharedMean):
        return _FormulaGrid(fitted.mean, fitted.metadata.labels)
    return _DesignGrid(fitted, fitted.mean, data)


def _named(grid: _Grid, labels: Labels, factor: Mode, by: Factors) -> dict[str, Levels]:
    """The levels of the factors in `by`, and last those of `factor`."""
    given = [factor] if by is None or not np.size(by) else [*listed(by, "by"), factor]
    names = [one if isinstance(one, str) else labels.name(labels.index(one)) for one in given]
    if len(set(names)) < len(names):
        raise ValueError(f"A factor is named twice, among {some(list(map(repr, names)))}.")
    for name in names:
        if name not in grid.factors:
            known = some(list(map(repr, grid.factors)), 20) or "none"
            remedy = ""
            if name in grid.means:
                remedy = f" {name!r} is numeric; for its levels, fit it as a Categorical or in C()."
            raise ValueError(f"{name!r} is not a factor of the mean. Those are: {known}.{remedy}")
    return {name: grid.factors[name] for name in names}


def marginal(fitted: Fitted, factor: Mode, by: Factors, data: Data, subtracts: bool) -> Estimate:
    """`Posterior.marginal_means` or, if it `subtracts` the reference level, `differences`."""
    labels = fitted.metadata.labels
    grid = _grid(fitted, data)
    levels = _named(grid, labels, factor, by)
    operators = {name: _identity(len(own)) for name, own in levels.items()}
    notes = []
    if subtracts:
        name, own = list(levels.items())[-1]
        if len(own) < 2:
            raise ValueError(f"{name!r} has only one level, so it has no differences.")
        operators[name] = _less_the_first(len(own))
        levels[name] = own[1:]
        notes.append(f"Differences from {name} = {level_texts(own[:1])[0]}.")
    if averaged := [name for name in grid.factors if name not in (*levels, *grid.means)]:
        notes.append(f"Averaged over {some(averaged)}.")
    if held := [f"{name} = {mean:.4g}" for name, mean in grid.means.items() if name not in levels]:
        notes.append(f"At {some(held)}.")

    table = grid.table(operators)
    axes = Labels(table.values.shape, tuple(levels), tuple(levels.values()))
    return Estimate(
        table.values,
        table.standard_errors,
        table.df,
        label=axes.arrays if labels.names else np.asarray,
        method=table.method,
        joint=Deferred(table.test),
        axis_names=list(levels),
        axis_levels=list(levels.values()),
        note=" ".join(notes),
    )


def term_tests(fitted: Fitted, data: Data) -> "pandas.DataFrame":
    """`Posterior.term_tests`. A term that cannot be tested has a row of NaN."""
    import pandas

    grid = _grid(fitted, data)
    rows = {}
    for term in sorted(grid.terms, key=len):
        if min(term.values()) < 2:
            continue
        test: Test = _TOO_MANY
        if max(term.values()) <= _MOST_TESTED:
            test = grid.test({name: _comparing(size) for name, size in term.items()})
        figures = test[:3] if isinstance(test, JointTest) else [math.nan] * 3
        rows[":".join(term)] = [*figures, test.p_value]
    columns = ["F", "numerator_df", "denominator_df", "p_value"]
    return pandas.DataFrame(rows.values(), pandas.Index(rows, name="term"), columns, float)
