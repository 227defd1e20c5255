import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import FAMILIES, error, labelled, simulate, with_gaps

Y = simulate((6, 5, 4), 40) + 2
GAPPY = with_gaps(Y, 0.1)


def assert_same_fit(posterior, data, family="joint"):
    expected = km.fit(data, family=family)
    assert error(posterior.covariance, expected.covariance) < 1e-7
    assert_allclose(posterior.mean, expected.mean, atol=1e-7)
    assert_allclose(posterior.df, expected.df)


def test_a_memmap_streams_in_blocks():
    data = np.lib.format.open_memmap("big.npy", "w+", np.float32, (2500, 100, 100))
    np.random.default_rng(0).standard_normal(out=data, dtype=np.float32)
    mapped = np.load("big.npy", mmap_mode="r")
    tracemalloc.start()
    posterior = km.fit(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
    assert_same_fit(posterior, np.array(data))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("data", [Y, GAPPY], ids=["complete", "gappy"])
@pytest.mark.parametrize("chunks", [-1, (7, 4, 2, 3), ((1, 0, 2, 37), 6, 5, 4)], ids=str)
def test_dask_gives_the_in_memory_result_whatever_the_chunks(family, data, chunks):
    assert_same_fit(km.fit(da.from_array(data, chunks), family=family), data, family)


def test_dask_works_from_zarr_inside_xarray_masked_and_of_unknown_length():
    flat = Y[..., 0]
    da.from_array(flat, (9, 6, 5)).to_zarr("data.zarr")
    lazy = labelled(da.from_zarr("data.zarr")).transpose("site", "hour", "day")
    assert_same_fit(km.fit(lazy, sample="day"), flat)
    assert_same_fit(km.fit(da.ma.masked_invalid(da.from_array(GAPPY, (20, 6, 5, 4)))), GAPPY)
    array = da.from_array(Y, (20, 6, 5, 4))
    assert_same_fit(km.fit(array[array[:, 0, 0, 0] > 2]), Y[Y[:, 0, 0, 0] > 2])


def test_dask_finds_lost_rank_and_refuses_the_exact_family():
    with pytest.warns(km.RankWarning):
        assert km.fit(da.from_array(Y - Y.mean(axis=1, keepdims=True), 9)).ranks == (5, 5, 4)
    with pytest.raises(TypeError, match="compute"):
        km.fit(da.from_array(Y), family="exact")


def test_each_iteration_is_one_pass():
    passes = []
    with Callback(start=passes.append):
        posterior = km.fit(da.from_array(Y, (10, 6, 5, 4)))
    assert len(passes) == posterior.iterations + 3


@pytest.mark.filterwarnings("ignore:Port 8787")
def test_a_cluster_gives_the_same_answer_after_losing_a_worker():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same_fit(
            km.fit(da.from_array(GAPPY, (20, 6, 5, 4)), family="mean-field"), GAPPY, "mean-field"
        )
        passes = []

        def close_a_worker_during_the_fourth_pass(graph, keys, **options):
            passes.append(client.get(graph, keys, sync=False, **options))
            if len(passes) == 4:
                cluster.sync(next(iter(cluster.workers.values())).close)
            return client.gather(passes[-1])

        with dask.config.set(scheduler=close_a_worker_during_the_fourth_pass):
            assert_same_fit(km.fit(da.from_array(Y, (5, 6, 5, 4))), Y)
        assert len(passes) > 4 and len(client.nthreads()) == 1


def test_the_processes_scheduler_starts_one_pool_for_a_whole_fit(monkeypatch):
    pools, start = [], ProcessPoolExecutor.__init__

    def counted(pool, *arguments, **options):
        pools.append(id(pool))
        start(pool, *arguments, **options)

    monkeypatch.setattr(ProcessPoolExecutor, "__init__", counted)
    with dask.config.set(scheduler="processes", num_workers=1):
        assert_same_fit(km.fit(da.from_array(Y, (20, 6, 5, 4))), Y)
    assert len(pools) == 1
