"""The Gibbs sampler's cost, and its draws in ArviZ."""

import arviz
import matplotlib.pyplot as plt
import pytest

import kronmanifold as km
from kronmanifold._linalg import factors as cholesky
from tests.support import PAPER_DIMS, labelled, simulate


def test_a_sweep_takes_one_product_for_each_mode(monkeypatch):
    products, multiply = [], cholesky.lower_triangular
    monkeypatch.setattr(cholesky, "lower_triangular", lambda *a: products.append(1) or multiply(*a))

    def count(draws):
        products.clear()
        km.gibbs(simulate(PAPER_DIMS, 20), draws=draws, warmup=0, chains=1, rng=0)
        return len(products)

    assert count(12) - count(2) == 10 * len(PAPER_DIMS)


@pytest.mark.filterwarnings("ignore")
def test_arviz_summarises_and_plots_the_labelled_draws():
    draws = km.gibbs(labelled(simulate((2, 2), 30)), draws=100, rng=0)
    dataset = draws.to_xarray()
    assert (
        dataset["site_factor"].sel(site="site a", site_other="site b") == draws["site"][..., 0, 1]
    ).all()
    assert len(arviz.summary(dataset)) == 8
    arviz.plot_trace(dataset)
    assert plt.get_fignums()
    plt.close("all")


@pytest.mark.parametrize(
    "option", [{"design": range(9)}, {"pool_mean": 0}, {"tails": "t"}, {"tails": 4}], ids=str
)
def test_options_that_it_lacks_are_refused_by_name(option):
    with pytest.raises(ValueError, match=f"gibbs does not take {next(iter(option))}="):
        km.gibbs(simulate((3, 2), 9), **option)
