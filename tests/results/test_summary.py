"""What the summary measures of how well the model suits the data."""

import numpy as np
import pandas as pd
import pytest

import kronmanifold as km
from tests.support import ar_factors, draw, labelled, with_gaps, words


def unlike_fibres(count=300):
    """Two channels that correlate by 0.9 at a loud time, and not at all at three quiet ones."""
    Y = np.random.default_rng(0).normal(size=(count, 2, 4))
    Y[:, :, 0] = 10 * draw(ar_factors([2], 0.9), count)
    return Y


@pytest.mark.parametrize("share", [0, 0.2])
def test_it_names_the_pair_that_is_furthest_from_pearson_s(share):
    Y = with_gaps(unlike_fibres(), share)
    posterior = km.fit(labelled(Y))
    fibres = np.moveaxis(Y - posterior.mean.values, 1, 2).reshape(-1, 2)
    pearson = pd.DataFrame(fibres).corr().iloc[0, 1]
    modelled = float(posterior.correlation(0)[0, 1])
    assert pearson - modelled > 0.3
    expected = f"{modelled:+.2f} here and {pearson:+.2f} there, for site a / site b of site"
    assert expected in words(posterior)


def test_its_separability_is_the_exact_family_s():
    Y = unlike_fibres()
    expected = km.fit(Y, family="exact").separability
    assert f"{expected:.2f} of 1, so use family='exact'" in str(km.fit(Y))
    assert "roughly" in str(km.fit(with_gaps(Y, 0.2)))
    assert "family='exact'" not in str(km.fit(draw(ar_factors((4, 3), 0.5), 300)))


def test_one_mode_has_nothing_to_measure():
    summary = str(km.fit(unlike_fibres()[:, :, :1]))
    assert "separability" not in summary and "Pearson" not in summary
