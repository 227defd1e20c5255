"""Fits beside other threads, and in forked children."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import kronmanifold as km
from kronmanifold._linalg.threads import map_stripes, serial_blas
from kronmanifold._warnings import foreign_warnings, warn, withheld

from .support import error, simulate, with_gaps

needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork"
)


@pytest.mark.parametrize(
    "call",
    [
        lambda Y: km.fit(Y, intervals="jackknife"),
        lambda Y: km.diagnose(Y, draws=20, rng=0),
        lambda Y: km.select(Y, tails=["normal"], rng=0),
    ],
    ids=["jackknife", "diagnose", "select"],
)
def test_refits_never_touch_the_filters_of_the_process(call, monkeypatch):
    Y = simulate((4, 3), 30)
    call(Y)  # Modules that are imported on first use may set filters of their own.
    monkeypatch.setattr(warnings, "catch_warnings", None)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(call, [Y, Y]))
    monkeypatch.undo()
    assert warnings.filters == before


@pytest.mark.parametrize(
    ("options", "missing"), [({}, 0), ({"tails": "t"}, 0), ({"design": np.arange(400) % 2}, 0.01)]
)
def test_two_threads_give_the_answer_of_one(options, missing):
    Y = with_gaps(simulate((40, 20), 400), missing)
    fits = []
    for count in 1, 2:
        with threadpoolctl.threadpool_limits(count):
            fits.append(km.fit(Y, **options))
    assert error(fits[0].covariance, fits[1].covariance) < 1e-7


def test_a_thread_withholds_only_its_own_warnings():
    with withheld(km.RankWarning) as held, pytest.warns(km.RankWarning) as shown:
        warn("own", km.RankWarning)
        other = threading.Thread(target=warn, args=("another thread's", km.RankWarning))
        other.start()
        other.join()
    assert [str(one) for one in held] == ["own"]
    assert [str(one.message) for one in shown] == ["another thread's"]


def test_helper_threads_withhold_with_their_caller():
    with threadpoolctl.threadpool_limits(2), withheld() as held:
        map_stripes(lambda items: [warn(item, km.RankWarning) for item in items], ["a", "b"])
    assert sorted(map(str, held)) == ["a", "b"]


def test_filters_of_foreign_warnings_take_turns():
    before = list(warnings.filters)
    first_is_inside = threading.Event()
    second_is_inside = threading.Event()

    def first():
        with foreign_warnings("ignore"):
            first_is_inside.set()
            return second_is_inside.wait(0.2)

    with ThreadPoolExecutor(1) as pool:
        overlapped = pool.submit(first)
        first_is_inside.wait()
        with foreign_warnings("error"):
            second_is_inside.set()
            assert not overlapped.result()
    assert warnings.filters == before


def _fit_in_a_child(exit_codes):
    Y = np.random.default_rng(0).normal(size=(400, 40, 40))
    child = multiprocessing.get_context("fork").Process(target=km.fit, args=(Y,))
    child.start()
    child.join(60)
    exit_codes.append(child.exitcode)
    child.kill()


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("from_another_thread", [False, True])
def test_a_child_forked_during_a_fit_can_fit(from_another_thread):
    exit_codes = []
    with threadpoolctl.threadpool_limits(2), serial_blas():
        map_stripes(list, [0, 1])  # This starts the helper threads.
        if from_another_thread:
            other = threading.Thread(target=_fit_in_a_child, args=(exit_codes,))
            other.start()
            other.join()
        else:
            _fit_in_a_child(exit_codes)
    assert exit_codes == [0]
