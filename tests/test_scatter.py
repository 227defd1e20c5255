"""Every source of contractions, and the tuned kernel, against a plain dense partial trace."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._linalg.roots import Cholesky, Diagonal
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._scatter.base import Scatter
from kronmanifold._scatter.blocks import ArrayBlocks
from kronmanifold._scatter.dense import DenseScatter
from kronmanifold._scatter.kronecker import KroneckerScatter
from kronmanifold._scatter.missing import ExpectedScatter
from kronmanifold._scatter.observations import ObservationScatter
from kronmanifold._scatter.working_copy import WorkingCopy

from .support import kron, scatter_of, simulate, wishart_factors, with_gaps

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=4).map(tuple)


def frame_of(dims, seed):
    return [Cholesky.of(f + 0.3 * np.eye(len(f))) for f in wishart_factors(dims, seed)]


def plain_grams(S, frame):
    dims = [len(root.root) for root in frame]
    whitener = np.linalg.inv(kron([root.root for root in frame]))
    white = (whitener @ S @ whitener.T).reshape(dims * 2)
    axes = list(range(len(dims)))
    return [np.einsum(white, axes + [9 if j == k else j for j in axes], [k, 9]) for k in axes]


def assert_grams(ours, plain, rtol=1e-10):
    for a, b in zip(ours, plain, strict=True):
        assert_allclose(a, b, rtol=0, atol=rtol * max(1, np.abs(b).max()))


@given(shapes, st.integers(2, 9))
def test_each_source_gives_the_plain_grams_and_couplings(dims, n):
    Y, frame, other = simulate(dims, n), frame_of(dims, 1), frame_of(dims, 2)
    S, observations = scatter_of(Y), ObservationScatter(ArrayBlocks(Y), Y.mean(axis=0))
    directions = [root.matrix - np.eye(len(root.root)) for root in other]
    for source, dense in [
        (observations, S),
        (DenseScatter(S, dims), S),
        (DenseScatter(observations.dense(other), dims, other), S),
        (KroneckerScatter(other), kron([root.matrix for root in other])),
    ]:
        assert_grams(source.grams(frame), plain_grams(dense, frame))
        assert_grams(source.grams(frame, [1]), plain_grams(dense, frame)[1:2])
        generic = Scatter.couplings(DenseScatter(dense, dims), frame, directions)
        assert_grams(source.couplings(frame, directions), generic)


@given(shapes, st.integers(1, 7), st.sampled_from([(np.float64, 1e-10), (np.float32, 1e-4)]))
def test_a_working_copy_follows_a_sweep(dims, step, precision):
    Y, frame = simulate(dims, 7), frame_of(dims, 0)
    copy = WorkingCopy(Y, Y.mean(axis=0), step, precision[0])
    for seed, mode in enumerate([*range(len(dims))] * 2):
        assert_grams(
            copy.grams(frame, [mode]), [plain_grams(scatter_of(Y), frame)[mode]], precision[1]
        )
        frame[mode] = frame_of(dims, seed + 1)[mode]
    assert_grams(copy.grams(frame), plain_grams(scatter_of(Y), frame), precision[1])


@pytest.mark.parametrize(("dims", "n"), [((100, 7), 900), ((3, 150), 1300), ((2, 101, 3), 1000)])
def test_blocks_threads_and_triangular_bands_change_nothing(dims, n):
    Y = simulate(dims, n)
    source = ObservationScatter(ArrayBlocks(Y), Y.mean(axis=0))
    for frame in frame_of(dims, 1), [Diagonal.of(np.arange(1.0, size + 1)) for size in dims]:
        plain = plain_grams(scatter_of(Y), frame)
        assert_grams(source.grams(frame), plain)
        assert_grams(source.for_sweeps().grams(frame), plain)


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_expected_scatter_is_the_dense_conditional_expectation(share):
    dims = (4, 3, 3)
    Y, frame = with_gaps(simulate(dims, 8), share), frame_of(dims, 1)
    Y[1] = Y[0] * 2  # One pattern is shared.
    covariance = km.KroneckerMatrix(wishart_factors(dims))
    dense, rows, unseen = covariance.to_dense(), Y.reshape(8, -1).copy(), np.zeros((36, 36))
    for row in rows:
        M, K = np.isnan(row), ~np.isnan(row)
        gain = dense[M][:, K] @ np.linalg.inv(dense[K][:, K])
        row[M] = gain @ row[K]
        unseen[np.ix_(M, M)] += dense[M][:, M] - gain @ dense[K][:, M]
    expected = scatter_of(rows) + 0.7 * unseen
    source = ExpectedScatter(ArrayBlocks(Y), np.zeros(dims), covariance, 0.7, 8)
    shift, squares, [grams], *_ = source.expectations([frame])
    assert_grams(grams, plain_grams(expected, frame))
    assert_grams([shift.ravel(), squares.ravel()], [rows.mean(axis=0), expected.diagonal()])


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
