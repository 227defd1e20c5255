"""Data on which the exact family's centre or its tails could collapse."""

import numpy as np
import pytest
import scipy.stats
from sklearn.datasets import load_digits

import kronmanifold as km
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.tails import best_scale
from tests.support import DATA, ar_factors, draw, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def gain_of_noise(Y, count, **options):
    """What `noise=` adds to the log density of a held-out observation."""
    fits = [km.fit(Y[:count], family="exact", noise=one, **options) for one in (None, "diagonal")]
    without, with_noise = (fit.log_predictive(Y[count:]).mean() for fit in fits)
    return with_noise - without


def test_noise_costs_nothing_where_fibres_are_few():
    assert gain_of_noise(draw(ar_factors((3, 30), 0.9), 100), 8) == pytest.approx(0, abs=1e-3)


def test_freed_variances_keep_what_the_prior_holds_up(monkeypatch):
    monkeypatch.setattr(Metadata, "has_ample_fibres", True)
    assert gain_of_noise(draw(ar_factors((3, 30), 0.9), 100), 8) > -1


@pytest.mark.parametrize(("name", "count", "least"), [("n170", 10, -0.1), ("p300", 30, 2)])
def test_what_noise_gains_on_few_epochs(name, count, least):
    if not (DATA / f"{name}.npz").is_file():
        pytest.skip("It needs the real data.")
    Y = np.load(DATA / f"{name}.npz")["Y"].astype(float)
    assert gain_of_noise(np.random.default_rng(1).permutation(Y), count, tails="t") > least


@pytest.mark.parametrize(
    ("family", "share"), [("exact", 0), ("exact", 0.01), ("joint", 0), ("mean-field", 0)]
)
def test_t_tails_on_images_with_blank_edges_are_refused(family, share):
    images = with_gaps(load_digits().images[:100], share)
    with pytest.raises(ValueError, match=r"share a value in some cells.*tails='normal'"):
        km.fit(images, family=family, tails="t", max_iterations=100)


def test_the_best_scale_is_found_beside_a_huge_distance():
    values = np.append(np.random.default_rng(0).standard_t(4, 50), 1e30)
    scale = np.sqrt(best_scale(values**2, 1, 4))
    likelihoods = [
        scipy.stats.t.logpdf(values, 4, scale=scale * step).sum() for step in (0.999, 1, 1.001)
    ]
    assert np.argmax(likelihoods) == 1
