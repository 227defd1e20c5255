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
`F(r, η − r + 1)`.

To find η, standardise V to the mean I, and take the eigenvalues m of `E (V − I)²`. A Wishart matrix
has `m = (r + 1) / η` in every direction, and Tipton and Pustejovsky match the mean of the m. But a
small group makes a few of them large, and those decide the tail of the statistic. So η matches the
statistic's mean, `Σ 1 / (1 − m)`, as Fai and Cornelius do. That sum is exact if V consists of
independent Wishart blocks. Where it is infinite, at most 2 denominator degrees of freedom are left.

References:
    Fai and Cornelius (1996). Approximate F-tests of multiple degree of freedom hypotheses in
    generalized least squares analyses of unbalanced split-plot experiments. Journal of Statistical
    Computation and Simulation 54.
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
from kronmanifold._model.mean import LONE
from kronmanifold._types import Array, Data
from kronmanifold._warnings import JointTestWarning, warn

from .combinations import Combinations
from .contrasts import contrasts, in_combinations
from .estimate import NO_ERRORS, Estimate, JointTest, NoJointTest, hotelling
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
# An eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-12
# A combination that is this much shorter than the longest follows from the others.
_LEAST_SIZE = 1e-9
_TOO_MANY = NoJointTest(f"one test takes at most {_MOST_TESTED:,} entries")
_TOO_FEW = NoJointTest(
    "a few observations, such as a small group, carry more comparisons than they can inform",
    "Compare fewer levels, or merge small groups.",
)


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


def _frame(white: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the rows, and on it a direction near each row that is not zero.

    The directions' outer products sum to I, and do not depend on the order of the rows.
    """
    directions, sizes, basis = np.linalg.svd(white, full_matrices=False)
    is_free = sizes > _LEAST_SIZE * sizes[0]
    directions = directions[:, is_free]
    return basis[is_free], directions[np.square(directions).sum(axis=1) > _ROUNDING]


def _dispersion(shares: Array, repeats: int = 1) -> Array:
    """`E (V − I)²`, if V is a standardised sum of independent outer products.

    One with the mean S adds `S² + S tr(S)`.

    Args:
        shares: Each cluster's part in the covariance of k combinations, of shape `(g, k, k)`.
        repeats: The order of I, if the means are `shares ⊗ I`. The result lacks that factor too.
    """
    variances, axes = np.linalg.eigh(shares.sum(axis=0))
    root = axes / np.sqrt(np.where(variances > _ROUNDING * variances[-1], variances, np.inf))
    root = root @ axes.T  # The symmetric root keeps the directions where they were.
    white = root @ shares @ root
    traces = np.einsum("gjj->g", white)
    return (white @ white).sum(axis=0) + repeats * np.tensordot(traces, white, 1)


def _eigenvalues(shares: Array, directions: Array, df: Array, repeats: int = 1) -> Array:
    """The m, largest first, given the `df` of a test in each of the `directions` of a `_frame`.

    Residuals are not independent, so the `_dispersion` is scaled to agree with those.
    """
    parts = np.sum(directions @ shares * directions, axis=-1)
    if_independent = parts.sum(axis=0) ** 2 / np.square(parts).sum(axis=0)
    scaling = np.linalg.cholesky(directions.T * (if_independent / df) @ directions)
    ascending = np.linalg.eigvalsh(scaling.T @ _dispersion(shares, repeats) @ scaling)
    return np.repeat(ascending[::-1], repeats)


def _welch_share(shares: Array, parts: Array, sandwich: Array) -> float:
    """The share of the degrees of freedom that unequal variances leave, at most 1.

    A cluster's variance is read from the sandwich, in the directions that the cluster informs.
    `parts` are the clusters' expected parts in the sandwich, and `shares` are those in the test.
    """
    found, expected = (np.tensordot(parts, total) for total in (sandwich, parts.sum(axis=0)))
    variances = np.divide(found, expected, out=np.ones(len(parts)), where=expected > 0)
    unequal = np.trace(_dispersion(shares * variances[:, None, None]))
    return min(float(np.trace(_dispersion(shares)) / unequal), 1.0)


def _joint_test(values: Array, covariance: Array, eigenvalues: Array, share: float = 1) -> Test:
    """The test of values that have an m for each independent one, and Welch's `share`."""
    rank = len(eigenvalues)
    # A Wishart block of order k is singular if its η is below k, so if its m exceed (k + 1) / k.
    # One direction alone has its t test. Rounding must not decide a tie.
    orders = np.arange(1, rank + 1)
    is_singular = np.round(eigenvalues - (orders + 1) / orders, 6) > 0
    if is_singular[1:].any():
        return _TOO_FEW
    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[-rank] <= _ROUNDING * variances[-1]:
        return NoJointTest("some entries follow exactly from the others")
    wald = np.sum(np.square(values / errors @ axes[:, -rank:]) / variances[-rank:])

    eigenvalues = eigenvalues / share
    if eigenvalues[0] < 1:
        matched = float(np.average(eigenvalues, weights=1 / (1 - eigenvalues)))
    else:
        matched = max(float(eigenvalues.mean()), 1)
    return hotelling(wald, rank, (rank + 1) / matched)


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

    def _entries(self, operators: Operators) -> tuple[Array, csr_array]:
        """The contrasts of the design's columns, and the combinations of the cells."""
        covariates = {name: own for name, own in operators.items() if name not in self._modes}
        along_modes = [operators.get(name, _average(d)) for name, d in self._modes.items()]
        return self._rows(covariates), _product(along_modes)

    def _estimates(self, rows: Array, weights: csr_array) -> list[Estimate]:
        count, cell_count = weights.shape
        cells = Combinations(weights, (count,), ["combination"], np.asarray)
        # The errors of single cells are at hand, even in a posterior without its observations.
        are_single = count == cell_count and not (weights != _identity(count)).nnz
        return contrasts(self._fitted, list(rows), None if are_single else cells, self._data)

    def table(self, operators: Operators) -> _Table:
        rows, weights = self._entries(operators)
        estimates = self._estimates(rows, weights)
        names = [name for name in operators if name not in self._modes]
        names += [name for name in self._modes if name in operators]
        shape = [operators[name].shape[0] for name in names]
        order = [names.index(name) for name in operators]
        values, errors, df = (
            np.reshape([getattr(one, part) for one in estimates], shape).transpose(order)
            for part in ("value", "standard_error", "df")
        )
        return _Table(values, errors, df, estimates[0].method, partial(self._test, rows, weights))

    def test(self, operators: Operators) -> Test:
        count = math.prod(own.shape[0] for own in operators.values())
        return _TOO_MANY if count > _MOST_TESTED else self._test(*self._entries(operators))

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

    def _shares(self, rows: Array) -> Array:
        """Each cluster's part in the covariance of k contrasts, of shape `(g, k, k)`."""
        record = self._mean.record
        assert record is not None and record.design is not None
        influences = record.design @ rows.T  # The basis is orthogonal.
        products = influences[:, :, None] * influences[:, None]
        # A lone observation borrows its variance, so its part counts as spread over all.
        is_lone = np.square(record.design).sum(axis=1) / record.count > 1 - LONE
        borrowed = products[is_lone].sum(axis=0) / record.count
        products[is_lone] = 0
        return cluster_sums(record.clusters, products + borrowed)

    def _test(self, rows: Array, weights: csr_array) -> Test:
        """The test of several contrasts builds on that of each, which knows the missing values."""
        if len(rows) == 1:
            return self._estimates(rows, weights)[0].joint_test
        if len(rows) * weights.shape[0] > _MOST_TESTED:
            return _TOO_MANY
        basis, directions = _frame(rows)
        rows = directions @ basis
        estimates = self._estimates(rows, weights)
        tests = []
        for estimate in estimates:
            test = estimate.joint_test
            if isinstance(test, NoJointTest):
                return test
            tests.append(test)
        repeats = tests[0].numerator_df
        if any(test.left_out or test.numerator_df != repeats for test in tests):
            return NoJointTest("some entries have no standard error")
        shares = self._shares(basis)
        df = np.array([test.denominator_df + repeats - 1 for test in tests])
        values = np.ravel([estimate.value for estimate in estimates])
        eigenvalues = _eigenvalues(shares, directions, df, repeats)
        return _joint_test(values, self._covariance(rows, weights), eigenvalues)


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
        basis, directions = _frame(white)
        to_weights = np.linalg.pinv(white @ basis.T) @ weights
        df = self._mean.df(directions @ to_weights)
        if np.isnan(df).any():
            return NO_ERRORS
        # The directions that have the model's variance count as spread over all the clusters.
        parts = errors.gains if len(errors.gains) else np.zeros((1, *errors.lone.shape))
        parts = parts + errors.lone / len(parts)
        shares = basis @ parts @ basis.T
        values = to_weights @ self._mean.coefficients
        covariance = basis @ errors.sandwich @ basis.T
        eigenvalues = _eigenvalues(shares, directions, df)
        # A single combination keeps its t test.
        share = _welch_share(shares, parts, errors.sandwich) if len(basis) > 1 else 1
        return _joint_test(values, covariance, eigenvalues, share)


_Grid = _DesignGrid | _FormulaGrid


def _grid(fitted: Fitted, data: Data) -> _Grid:
    if isinstance(fitted.mean, SharedMean):
        return _FormulaGrid(fitted.mean, fitted.metadata.labels)
    return _DesignGrid(fitted, fitted.mean, data)


def _named(grid: _Grid, labels: Labels, factor: Mode, by: Factors) -> dict[str, Levels]:
    """The levels of the factors in `by`, and last those of `factor`."""
    if np.ndim(factor):
        raise TypeError("factor takes one factor. Name the others in by=.")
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
    if held := [f"{name} = {mean:g}" for name, mean in grid.means.items() if name not in levels]:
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
    """`Posterior.term_tests`. A term that cannot be tested has a row of NaN, and a warning."""
    import pandas

    grid = _grid(fitted, data)
    rows = {}
    for term in sorted(grid.terms, key=len):
        if min(term.values()) < 2:
            continue
        test: Test = _TOO_MANY
        if max(term.values()) <= _MOST_TESTED:
            test = grid.test({name: _comparing(size) for name, size in term.items()})
        label = ":".join(term)
        if isinstance(test, JointTest):
            rows[label] = [*test[:3], test.p_value]
        else:
            rows[label] = [math.nan] * 4
            warn(f"The term {label} has no test: {test.reason}.", JointTestWarning)
    columns = ["F", "numerator_df", "denominator_df", "p_value"]
    return pandas.DataFrame(rows.values(), pandas.Index(rows, name="term"), columns, float)
