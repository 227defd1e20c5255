"""The first cases of the sweep. The benchmark `sweep` runs many more."""

import pytest

from .run import ENDINGS, check_case


@pytest.mark.parametrize("seed", range(80))
def test_a_random_combination_of_options(seed):
    assert check_case(seed) in ENDINGS
