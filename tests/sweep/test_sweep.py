"""The first cases of the sweep. The benchmark `sweep` runs many more."""

import pytest

from .run import FITTED, check_case


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_random_combinations_of_options(first):
    endings = [check_case(seed) for seed in range(first, first + 20)]
    assert endings.count(FITTED) >= 15
