"""Every source of contractions, and the tuned kernel, against a plain dense partial trace."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._data.blocks import Blocks
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor, OnSubspace
from kronmanifold._linalg.kernel import arrange
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.e_step import ByFactors
from kronmanifold._model.model import Model
from kronmanifold._model.noise_bound import TermGrams
from kronmanifold._model.observations import ObservationScatter, WorkingCopy
from kronmanifold._model.preparation import from_observations
from kronmanifold._variational.scatter import DenseScatter, KroneckerScatter, Scatter
from kronmanifold._variational.statistic import GRAM
from tests.support import kron, scatter_of, simulate, wishart_factors

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=4).map(tuple)


def factors_of(dims, seed):
    return [Cholesky.of(f + 0.3 * np.eye(len(f))) for f in wishart_factors(dims, seed)]


def plain_grams(S, factors):
    dims = [len(root.root) for root in factors]
    whitener = np.linalg.inv(kron([root.root for root in factors]))
    white = (whitener @ S @ whitener.T).reshape(dims * 2)
    axes = list(range(len(dims)))
    return [np.einsum(white, axes + [9 if j == k else j for j in axes], [k, 9]) for k in axes]


def assert_grams(ours, plain, rtol=1e-10):
    for a, b in zip(ours, plain, strict=True):
        assert_allclose(a, b, rtol=0, atol=rtol * max(1, np.abs(b).max()))


@given(shapes, st.integers(2, 9))
def test_each_source_gives_the_plain_grams_and_couplings(dims, n):
    Y, factors, other = simulate(dims, n), factors_of(dims, 1), factors_of(dims, 2)
    S, observations = (
        scatter_of(Y),
        ObservationScatter(Blocks(Y), Y.mean(axis=0), [GRAM] * len(dims)),
    )
    directions = [root.matrix - np.eye(len(root.root)) for root in other]
    for source, dense in [
        (observations, S),
        (DenseScatter(S, dims, observations.statistic_types), S),
        (DenseScatter(observations.dense(other), dims, observations.statistic_types, other), S),
        (
            KroneckerScatter(other, observations.statistic_types),
            kron([root.matrix for root in other]),
        ),
    ]:
        assert_grams(source.statistics(factors), plain_grams(dense, factors))
        assert_grams(source.statistics(factors, [1]), plain_grams(dense, factors)[1:2])
        generic = Scatter.couplings(
            DenseScatter(dense, dims, source.statistic_types), factors, directions
        )
        assert_grams(source.couplings(factors, directions), generic)


def plain_grams_by_terms(S, signal, noise):
    """Where a term `L Lᵀ` is white, its conditional mean given r is `Lᵀ Σ⁻¹ r`."""
    terms = [kron([factor.matrix for factor in term]) for term in (signal, noise)]
    gains = [np.linalg.solve(sum(terms), term).T for term in terms]
    pairs = zip(gains, (signal, noise), strict=True)
    return [gram for gain, term in pairs for gram in plain_grams(gain @ S @ gain.T, term)]


@given(shapes, st.integers(2, 9))
def test_each_source_gives_a_reading_of_its_dense_matrix(dims, n):
    Y = simulate(dims, n)
    signal, noise, other = (factors_of(dims, seed) for seed in (1, 2, 3))
    types = [GRAM] * len(dims)
    observations = ObservationScatter(Blocks(Y), Y.mean(axis=0), types)
    basis = CommonBasis(signal, noise)
    rotations = [*basis.rotations[0], *basis.rotations[1]]
    for source, dense in [
        (observations, scatter_of(Y)),
        (DenseScatter(scatter_of(Y), dims, types), scatter_of(Y)),
        (DenseScatter(observations.dense(other), dims, types, other), scatter_of(Y)),
        (KroneckerScatter(other, types), kron([factor.matrix for factor in other])),
    ]:
        sums = source.read(TermGrams(basis))
        grams = [turn @ gram @ turn.T for turn, gram in zip(rotations, sums, strict=True)]
        assert_grams(grams, plain_grams_by_terms(dense, signal, noise), 1e-9)
        assert_grams(source.read(ByFactors([signal], types)), plain_grams(dense, signal), 1e-9)


@given(shapes, st.integers(1, 7))
def test_a_working_copy_follows_a_sweep(dims, step):
    Y, factors = simulate(dims, 7), factors_of(dims, 0)
    makers = [partial(arrange, Y[row : row + step], Y.mean(axis=0)) for row in range(0, 7, step)]
    copy = WorkingCopy(makers, [GRAM] * len(dims))
    for seed, mode in enumerate([*range(len(dims))] * 2):
        for _ in range(2):  # Before and after the mode's own factor changes.
            plain = plain_grams(scatter_of(Y), factors)
            assert_grams(copy.statistics(factors, [mode]), [plain[mode]], 1e-10)
            factors[mode] = factors_of(dims, seed + 1)[mode]
    assert_grams(copy.statistics(factors), plain_grams(scatter_of(Y), factors), 1e-10)


@pytest.mark.parametrize(("dims", "n"), [((100, 7), 900), ((3, 150), 1300), ((2, 101, 3), 1000)])
def test_blocks_threads_and_triangular_products_change_nothing(dims, n):
    Y = simulate(dims, n)
    source = ObservationScatter(Blocks(Y), Y.mean(axis=0), [GRAM] * len(dims))
    for factors in factors_of(dims, 1), [DiagonalFactor(np.arange(1.0, size + 1)) for size in dims]:
        plain = plain_grams(scatter_of(Y), factors)
        assert_grams(source.statistics(factors), plain)
        assert_grams(source.for_sweeps().statistics(factors), plain)


def test_a_root_that_is_not_triangular_gives_the_plain_grams_too():
    Y, rng = simulate((100, 3), 9), np.random.default_rng(0)
    factors = [OnSubspace(np.linalg.qr(rng.normal(size=(d, d)))[0] * 2) for d in (100, 3)]
    source = ObservationScatter(Blocks(Y), Y.mean(axis=0), [GRAM] * 2)
    assert_grams(source.statistics(factors), plain_grams(scatter_of(Y), factors))


@pytest.mark.parametrize(
    ("dims", "n", "route"), [((4, 3, 2), 5000, DenseScatter), ((12, 20), 50, ObservationScatter)]
)
def test_many_small_observations_take_the_dense_route(dims, n, route):
    assert type(from_observations(simulate(dims, n), Model()).scatter) is route


def test_blas_gets_its_threads_back_even_after_an_error():
    before = threadpoolctl.threadpool_info()
    km.fit(simulate((3, 2), 9))
    with pytest.raises(ValueError, match="does not vary"):
        km.fit(np.ones((9, 3, 2)))
    assert threadpoolctl.threadpool_info() == before


def test_fits_in_threads_hold_blas_to_one_thread_and_give_it_back():
    def limits():
        return [
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        ]

    def inside(_):
        with serial_blas():
            km.fit(simulate((3, 2), 9))
            return max(limits())

    before = limits()
    km.fit(simulate((3, 2), 9))
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(inside, range(12))) == {1}
    assert limits() == before
