"""LowRank and Matern end at the best optimum, and get there without stalling."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import kronmanifold as km
from kronmanifold.structures import LowRank
from tests.support import ar_factors, draw

from .rival import REGIMES, TWINS, random_case

pytestmark = pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")


def check_against_restarts(case, restarts):
    cost, said = case.cost_of_mle()
    assert not said
    assert cost < case.best_of_restarts(restarts, np.random.default_rng(0)) + 0.01


@pytest.mark.parametrize("regime", REGIMES)
@pytest.mark.parametrize("name", TWINS)
def test_mle_is_as_good_as_a_general_optimiser_with_restarts(name, regime):
    check_against_restarts(random_case(name, regime, 7), 4)


def test_an_optimum_that_the_filled_gaps_hide_is_found():
    """EM from the first guess ends 24 lower, and its own scatter has no other optimum."""
    check_against_restarts(random_case("LowRank", "gaps", 27), 4)


def test_a_small_tight_group_beats_a_large_loose_one():
    tight = 0.93 + 0.07 * np.eye(3)
    truth = scipy.linalg.block_diag(0.35 + 0.65 * np.eye(9), tight)
    Y = np.random.default_rng(0).multivariate_normal(np.zeros(12), truth, 1000)
    found = km.mle(Y[..., None], center=False, structure={0: LowRank(1)}).to_dense()
    rival = scipy.linalg.block_diag(np.eye(9), tight)
    ours, theirs = (scipy.stats.multivariate_normal(cov=C).logpdf(Y).sum() for C in (found, rival))
    assert ours > theirs


def test_heywood_cases_converge():
    at_boundary = 0
    for data in draw(ar_factors((5, 2), 0.4), 80).reshape(10, 8, 5, 2):
        posterior = km.fit(data, family="mean-field", structure={0: LowRank(1)})
        assert posterior.converged
        at_boundary += posterior.parameters(0)["unique_variance"].value.min() < 1e-4
    assert at_boundary


@pytest.mark.parametrize("seed", range(4))
def test_a_matern_fit_of_independent_levels_leaves_no_slope(seed):
    """Its loss is a flat, curved ridge in the length and the nugget, which ends at their bounds."""
    rng = np.random.default_rng(seed)
    structure = {0: km.structures.Matern(coordinates=rng.uniform(size=(12, 2)))}
    Y = rng.normal(size=(10, 12, 2))
    posterior = km.fit(Y, structure=structure)
    by_gradient = km.fit(Y, structure=structure, optimizer="l-bfgs")
    assert posterior.converged and posterior.elbo > by_gradient.elbo - 1e-6
