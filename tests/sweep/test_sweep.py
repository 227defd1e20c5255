"""The first cases of the sweep. The benchmark `sweep` runs many more."""

import numpy as np
import pytest

from .cases import random_case
from .outcomes import outcome_of
from .run import FITTED, check_case
from .symmetries import check_symmetry, other_units


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_random_combinations_of_options(first):
    endings = [check_case(seed) for seed in range(first, first + 20)]
    assert endings.count(FITTED) >= 15


@pytest.mark.parametrize("seed", [16, 115, 611, 620])
def test_a_weak_noise_is_kept_in_any_units(seed):
    case = random_case(seed)
    outcome = outcome_of(case)
    assert outcome.posterior.fitted.distribution.has_noise
    check_symmetry(other_units, case, outcome, np.random.default_rng(0))


@pytest.mark.parametrize("seed", [560, 964, 1169, 1480])
def test_groups_of_two_and_repeated_levels_leave_the_exact_family_one_answer(seed):
    assert check_case(seed) == FITTED
