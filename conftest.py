"""Settings for the tests, and the names that examples in docstrings and docs may assume."""

import os

import matplotlib
import numpy as np
import pytest
import threadpoolctl
from hypothesis import settings

import kronmanifold as km

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpoolctl.threadpool_limits(1)  # The other workers have the other cores.


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(np=np, km=km)
    np.random.seed(0)
    monkeypatch.chdir(tmp_path)
