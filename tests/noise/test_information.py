"""The information of a signal and its noise, against the dense Fisher matrix."""

import itertools

import numpy as np
import pytest
import scipy.linalg

from kronmanifold import structures
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.dense import symmetrize
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor
from kronmanifold._model import noise_information as information
from kronmanifold._model.noise_bound import factor_penalty
from kronmanifold._model.noise_charts import WholeMatrix, chart_of
from kronmanifold._model.noise_information import Information
from kronmanifold._structures.base import FullMode
from kronmanifold._structures.diagonal import Independent
from kronmanifold._structures.levels import ModeLevels
from kronmanifold._structures.registry import NAMED
from tests.structures.kinds import KINDS, D
from tests.support import kron, wishart_factors

from .dense import close

DIMS = (4, 3, 3)
# The signal's structure and the noise's, in each mode. Each pairing occurs.
PAIRINGS = {
    "full, full": (["full"] * 3, ["full"] * 3),
    "full, diagonal": (["full"] * 3, ["diagonal"] * 3),
    "ar, full": (["ar"] * 3, ["full"] * 3),
    "ar, constant": (["ar"] * 3, ["constant"] * 3),
    "mixed": (["ar", "full", "ar"], ["diagonal", "full", "full"]),
}


def structure_of(name, size):
    if name == "full":
        return FullMode(size)
    if name == "ar":
        return structures.Autoregressive(1, True).on(ModeLevels("a mode", np.arange(size), size))
    return Independent(size, heterogeneous=name == "diagonal")


def chart_named(name, size, rng):
    """A chart at a random point. A full factor's has taken a step, which turns its frame."""
    structure = structure_of(name, size)
    if name != "full":
        return chart_of(structure, structure.factor(rng.normal(0.5, 0.5, structure.count)))
    [first] = wishart_factors([size], rng)
    step = rng.normal(0, 0.2, (size, size))
    return WholeMatrix(Cholesky.of(first)).moved((step + step.T).ravel())


def charts_of(pairing, dims):
    rng = np.random.default_rng(0)
    names = itertools.chain(*PAIRINGS[pairing])
    return [chart_named(name, size, rng) for name, size in zip(names, dims * 2, strict=True)]


def axes_of(chart):
    """Orthonormal steps that span a chart, as rows."""
    if not isinstance(chart, WholeMatrix):
        return np.eye(chart.length)
    size = chart.factor.size
    units = np.eye(size**2).reshape(-1, size, size)
    return scipy.linalg.orth((units + units.swapaxes(1, 2)).reshape(size**2, -1)).T


class Case:
    """A point, with the dense Fisher matrix on the `axes` of all its charts."""

    def __init__(self, pairing, dims=DIMS):
        self.charts = charts_of(pairing, dims)
        self.factors = [chart.factor for chart in self.charts]
        self.basis = CommonBasis(self.factors[:3], self.factors[3:])
        self.axes = scipy.linalg.block_diag(*map(axes_of, self.charts))
        # `tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ)`, from central differences of the dense matrix.
        whitener = np.linalg.inv(np.linalg.cholesky(self.covariance(0 * self.axes[0])))
        slopes = [
            (self.covariance(1e-5 * axis) - self.covariance(-1e-5 * axis)) / 2e-5
            for axis in self.axes
        ]
        self.jacobian = (whitener @ np.array(slopes) @ whitener.T).reshape(len(slopes), -1)
        self.fisher = self.jacobian @ self.jacobian.T

    def by_chart(self, vector):
        return np.split(vector, np.cumsum([chart.length for chart in self.charts])[:-1])

    def moved(self, step):
        pairs = zip(self.charts, self.by_chart(step), strict=True)
        return [chart.moved(own).factor for chart, own in pairs]

    def covariance(self, step):
        matrices = [factor.matrix for factor in self.moved(step)]
        return kron(matrices[:3]) + kron(matrices[3:])

    def matrix_of(self, ours):
        """Our inverse, on the axes."""
        columns = [np.concatenate(ours.solve(self.by_chart(axis))) for axis in self.axes]
        return self.axes @ np.transpose(columns)

    def outer_products(self, ours, most):
        rows = np.array(list(map(np.concatenate, ours.directions(most)))) @ self.axes.T
        return rows.T @ rows

    def on_covariance(self, inverse):
        """The factors can share their scale in any way, so only this part has a meaning."""
        return self.fisher @ inverse @ self.fisher


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_solving_inverts_the_fisher_matrix(pairing):
    case = Case(pairing)
    ours = Information(case.basis, case.charts, penalties=[])
    step = np.random.default_rng(1).normal(size=len(case.axes))
    gradient = step @ case.fisher @ case.axes
    found = case.axes @ np.concatenate(ours.solve(case.by_chart(gradient)))
    close(found @ case.jacobian, step @ case.jacobian, 1e-6)


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_the_directions_sum_to_the_inverse(pairing):
    case = Case(pairing)
    ours = Information(case.basis, case.charts, penalties=[])
    rows = np.array(list(map(np.concatenate, ours.directions(1000)))) @ case.axes.T @ case.fisher
    close(rows.T @ rows, case.fisher, 1e-6)


def test_fewer_directions_are_random_and_right_on_average():
    case = Case("full, full", (6, 5, 3))
    ours = Information(case.basis, case.charts, penalties=[])
    variances = case.on_covariance(case.outer_products(ours, 80)).diagonal()
    ratios = variances / case.fisher.diagonal()
    assert len(list(ours.directions(80))) == 80 < len(case.axes)
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    assert ratios.std() == pytest.approx(np.sqrt(2 / 80), rel=0.3)


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_a_penalty_adds_its_curvature_at_its_centre(pairing, monkeypatch):
    """The barrier on a term's log scale is linear in it, and is given its slope as curvature."""
    monkeypatch.setattr(information, "_LEAST_DAMPING", 1e-7)  # Its inverse is inverted below.
    case = Case(pairing)

    def penalties(factors):
        pairs = zip(factors, case.factors, strict=True)
        return [factor_penalty(factor, centre, 10, 0.1) for factor, centre in pairs]

    ours = Information(case.basis, case.charts, penalties(case.factors))
    step = np.random.default_rng(1).normal(size=len(case.axes))

    def shapes_and_scales(length):
        factors = case.moved(length * step @ case.axes)
        logs = np.array([factor.logdet / factor.size for factor in factors])
        value = sum(penalty.value for penalty in penalties(factors))
        return value + 0.1 * logs.sum(), logs.reshape(2, 3).sum(axis=1)

    (behind, before), (here, _), (ahead, after) = map(shapes_and_scales, (-1e-4, 0, 1e-4))
    of_shapes = (behind - 2 * here + ahead) / 1e-8
    of_scales = 0.1 * np.square((after - before) / 2e-4).sum()
    curvature = step @ np.linalg.solve(case.matrix_of(ours), step)
    assert curvature - step @ case.fisher @ step == pytest.approx(of_shapes + of_scales, rel=1e-3)


def test_held_parameters_stay_and_the_others_take_their_own_best_step():
    case = Case("ar, constant")
    held = [np.arange(chart.length) == 3 for chart in case.charts]
    moves = ~np.concatenate(held)
    ours = Information(case.basis, case.charts, penalties=[], held=held)
    step = np.random.default_rng(1).normal(size=len(moves)) * moves
    found = np.concatenate(ours.solve(case.by_chart(step @ case.fisher)))
    assert not found[~moves].any()
    close(found @ case.jacobian, step @ case.jacobian, 1e-6)


@pytest.mark.parametrize("pairing", ["full, diagonal", "ar, full", "ar, constant", "mixed"])
def test_a_sample_of_a_long_mode_s_entries_gives_nearly_the_same_errors(pairing, monkeypatch):
    charts = charts_of(pairing, (100, 2, 2))
    basis = CommonBasis(*([chart.factor for chart in term] for term in (charts[:3], charts[3:])))
    rng = np.random.default_rng(0)
    shape = (100, 100) if isinstance(charts[0], WholeMatrix) else charts[0].length
    # These are some changes of the first signal factor's shape.
    steps = np.array([charts[0].step_of(symmetrize(rng.normal(size=shape))) for _ in range(8)])
    steps -= np.outer(steps @ charts[0].log_scale_gradient, charts[0].scaling)
    others = [np.zeros(chart.length) for chart in charts[1:]]

    def variances():
        ours = Information(basis, charts, penalties=[])
        return np.array(
            [own @ ours.solve([own, *others])[0] for own in map(charts[0].lowered, steps)]
        )

    exact = variances()
    monkeypatch.setattr(information, "_MOST_SLOPE_ENTRIES", 0)
    ratios = np.sqrt(variances() / exact)
    assert not np.allclose(ratios, 1)
    # A variance for each of the signal's levels is the hard case, and its errors come out wide.
    least, most = (0.95, 1.05) if isinstance(charts[0], WholeMatrix) else (0.85, 1.5)
    assert least < ratios.min() and ratios.max() < most


@pytest.mark.parametrize("size", [1e-9, -1, 1e9])
@pytest.mark.parametrize("name", KINDS)
def test_pulling_back_is_the_transpose_of_a_structure_s_whitened_change(name, size):
    given, twin, values = KINDS[name]
    structure = NAMED[given] if isinstance(given, str) else given
    structure = structure.on(ModeLevels("a mode", np.arange(D), D))
    factor = structure.nearest(
        Cholesky.of(twin(np.array(values, float))), DiagonalFactor(np.ones(D))
    )
    chart = chart_of(structure, factor)
    # It is large along the vector of ones, in which an exchangeable loss is not linear everywhere.
    ones = factor.whiten(np.ones(D), 0)
    white = size * (np.outer(ones, ones) + 0.1 * wishart_factors([D])[0])
    expected = [np.vdot(white, chart.white(step)) for step in np.eye(chart.length)]
    close(chart.pulled_back(white), expected, 1e-6)
