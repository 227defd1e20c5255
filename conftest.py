"""Settings for the tests, and the names that examples in docstrings and docs may assume."""

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import kronmanifold as km

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(np=np, km=km)
    np.random.seed(0)
    monkeypatch.chdir(tmp_path)
