"""New observations under a formula, and forecasts from other stretches, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold.structures import Autoregressive, Matern
from tests.benchmarks import prediction as benchmark
from tests.calibration.terms import Trial
from tests.support import ALL_FAMILIES, ar_factors, draw, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")

RNG = np.random.default_rng(0)
STATIONS = pd.DataFrame(
    RNG.uniform(0, 3, (15, 3)), [f"S{number}" for number in range(15)], ["east", "north", "height"]
)
STATIONS.loc["S14", "height"] = 30
PLACES = STATIONS[["east", "north"]]
DISTANCES = np.linalg.norm(PLACES.values[:, None] - PLACES.values, axis=2)
DAYS = pd.date_range("2025-06-01", periods=40)
LAGS = np.abs(np.subtract.outer(range(40), range(40)))
RAIN = RNG.exponential(size=40)
FORMULA = "center(height) + east + rain"
# The formula's columns at every station and day, but for their centring.
X = np.stack(np.broadcast_arrays(1, *STATIONS[["height", "east"]].values.T[..., None], RAIN), -1)
NOISE = RNG.normal(scale=0.7, size=(2, 15, 40))
WHOLE = xr.DataArray(
    draw([np.exp(-DISTANCES), 0.6**LAGS], 2) + X @ [20, -3, 1, 2] + NOISE,
    {
        "station": STATIONS.index,
        "day": DAYS,
        "rain": ("day", RAIN),
        **{name: ("station", STATIONS[name]) for name in ("height", "east")},
    },
    ["year", "station", "day"],
)
OLD = WHOLE[:, :12, :20].copy(data=with_gaps(WHOLE.values[:, :12, :20], 0.15))
STRUCTURE = {"station": Matern(0.5, coordinates=PLACES[:12], nugget=False), "day": "ar1"}
AHEAD = pd.DataFrame({"rain": RAIN[20:22]}, DAYS[20:22])


def flat_cells(stations, days):
    return np.ravel_multi_index(np.ix_(stations, days), (15, 40)).ravel()


def signal_of(posterior):
    """The fitted covariance of all the stations and days."""
    space = posterior.parameters("station")
    in_space = space["variance"].value * np.exp(-DISTANCES / space["length"].value)
    return np.kron(in_space, posterior.parameters("day")["correlation"].value ** LAGS)


class Universal:
    """Dense universal kriging, with coefficients from `OLD` under a posterior's covariance."""

    def __init__(self, posterior):
        self.signal = signal_of(posterior)
        noise = posterior.noise.to_dense()[0, 0] if posterior.noise else 0
        self.covariance = self.signal + noise * np.eye(600)
        self.X = X.reshape(600, -1)
        cells = flat_cells(range(12), range(20))
        self.information = 0
        score = 0
        for y in OLD.values.reshape(2, -1):
            seen = cells[~np.isnan(y)]
            solved = np.linalg.solve(self.covariance[np.ix_(seen, seen)], self.X[seen])
            self.information += self.X[seen].T @ solved
            score += y[~np.isnan(y)] @ solved
        self.coefficients = np.linalg.solve(self.information, score)

    def __call__(self, y, cells, wanted, of_signal=False):
        """The values, and the variances without and with the error of the coefficients."""
        y = np.ravel(y)
        seen = cells[~np.isnan(y)]
        target = self.signal if of_signal else self.covariance
        between = target[np.ix_(wanted, seen)]
        weights = np.linalg.solve(self.covariance[np.ix_(seen, seen)], between.T).T
        left = self.X[wanted] - weights @ self.X[seen]
        simple = target.diagonal()[wanted] - (weights * between).sum(axis=1)
        of_mean = (left * np.linalg.solve(self.information, left.T).T).sum(axis=1)
        return weights @ y[~np.isnan(y)] + left @ self.coefficients, simple, simple + of_mean


def assert_kriged(found, expected):
    """The error of the covariance widens the simple variance by up to a tenth."""
    values, deviations = (np.ravel(one) for one in found)
    means, simple, universal = expected
    assert_allclose(values, means, atol=1e-3)
    assert (deviations**2 >= universal * 0.999 - 1e-9).all()
    assert (deviations**2 <= universal * 1.001 + 0.1 * simple + 1e-9).all()


@pytest.fixture(scope="module", params=[None, "constant"])
def posterior(request):
    return km.fit(OLD, structure=STRUCTURE, formula=FORMULA, noise=request.param)


def test_predict_is_universal_kriging(posterior):
    found = posterior.predict(OLD[0], at={"station": STATIONS[12:], "day": AHEAD})
    assert list(found[0].station) == ["S12", "S13", "S14"]
    cells = flat_cells(range(12), range(20))
    expected = Universal(posterior)(OLD[0], cells, flat_cells(range(12, 15), range(20, 22)))
    assert expected[2][-1] > 2 * expected[1][-1]  # The highest station rests on the slope.
    assert_kriged(found, expected)


def test_impute_and_denoise_are_universal_kriging(posterior):
    cells = flat_cells(range(12), range(20))
    dense = Universal(posterior)
    assert_kriged(posterior.impute(OLD[0]), dense(OLD[0], cells, cells))
    if posterior.noise:
        assert posterior.noise.to_dense()[0, 0] > 0.2
        assert_kriged(posterior.denoise(OLD[0]), dense(OLD[0], cells, cells, of_signal=True))


def test_a_later_stretch_brings_its_own_covariates(posterior):
    days = [37, 30, 18, 19, 20, 21, 22, 36]
    later = WHOLE[1, :12, days]
    ahead = pd.DataFrame({"day": DAYS[[35, 39]], "rain": RAIN[[35, 39]]})
    cells = flat_cells(range(12), days)
    expected = Universal(posterior)(later, cells, flat_cells(range(12), [35, 39]))
    assert_kriged(posterior.predict(later, at={"day": ahead}), expected)
    with pytest.raises(ValueError, match="need 'rain'"):
        posterior.predict(later.drop_vars("rain"), at={"day": ahead})


def test_a_loaded_fit_knows_the_covariates_of_its_own_levels(posterior, tmp_path):
    posterior.save(tmp_path / "fit")
    bare = OLD.drop_vars(["rain", "height", "east"]).isel(station=slice(None, None, -1))
    at = {"station": STATIONS[12:13], "day": DAYS[[7, 3]]}
    assert_allclose(km.load(tmp_path / "fit").predict(bare, at), posterior.predict(OLD, at))


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"station": PLACES[12:]}, "needs 'height' at the new levels"),
        ({"day": ["2025-07-01"]}, "needs 'rain' at the new levels"),
        ({"day": AHEAD.reset_index(drop=True)}, "needs the labels"),
    ],
)
def test_new_levels_need_their_covariates(posterior, at, message):
    with pytest.raises(ValueError, match=message):
        posterior.predict(OLD, at)


def test_the_intervals_cover_under_a_formula():
    shares = [benchmark.covered_on_terrain(benchmark.TERRAINS[0], seed) for seed in range(30)]
    assert 0.92 < np.mean(shares) < 0.98


def trial(count, rng):
    """A dose that changes between visits, and an age that does not."""
    dose = rng.uniform(0, 2, (count, 4))
    age = rng.normal(50, 10, count)
    mean = 3 * dose[:, :, None] + 0.1 * age[:, None, None] + np.zeros(2)
    coordinates = {
        "visit": list("abcd"),
        "dose": (("subject", "visit"), dose),
        "age": ("subject", age),
    }
    Y = mean + draw(ar_factors([4, 2], 0.6), count, rng)
    return xr.DataArray(Y, coordinates, ["subject", "visit", "eye"])


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_new_observations_are_measured_from_their_own_means(family):
    rng = np.random.default_rng(0)
    data = trial(300, rng)
    posterior = km.fit(data, formula="dose + center(age)", family=family)
    intercept, by_dose, by_age = posterior.coefficients.values
    assert_allclose(posterior.mean[:, 0], intercept + by_dose * data.dose.mean("subject"))

    new = trial(3, rng)
    residuals = new - (intercept + by_dose * new.dose + by_age * (new.age - data.age.mean()))
    residuals = residuals.values.reshape(3, -1)
    covariance = posterior.covariance.to_dense()
    distances = (residuals * np.linalg.solve(covariance, residuals.T).T).sum(axis=1)
    shuffled = new.isel(visit=[2, 0, 3, 1]).transpose("visit", "subject", "eye")
    assert_allclose(posterior.mahalanobis(shuffled), distances)
    assert_allclose(posterior.mahalanobis(new[1]), distances[1])
    assert_allclose(np.square(posterior.whiten(shuffled)).sum(["visit", "eye"]), distances)
    density = posterior.log_predictive(new.drop_vars("age"), design={"age": new.age.values})
    assert_allclose(
        density, scipy.stats.multivariate_normal(cov=covariance).logpdf(residuals), 0.02
    )

    new[:, 1] = np.nan
    values, deviations = posterior.impute(new)
    copies = posterior.sample_missing(new, 150, rng=0)
    assert_allclose(copies.mean("imputation"), values, atol=0.2)
    assert_allclose(copies.std("imputation")[:, 1], deviations[:, 1], rtol=0.2)

    draws = posterior.sample_predictive(2000, rng=0, design={"dose": 1, "age": data.age.mean()})
    assert_allclose(draws.mean("subject"), intercept + by_dose, atol=0.1)

    new.dose[0, 1] = np.nan
    assert np.isnan(posterior.impute(new)[0][0, 1]).all()
    assert np.isnan(posterior.sample_missing(new, 1)).sum() == 2
    new.dose[0, 0] = np.nan
    with pytest.raises(ValueError, match=r"no value in observation 0 of Y, cell \(visit=a"):
        posterior.log_predictive(new)


def test_imputations_under_dropout_allow_for_the_error_of_the_covariance():
    data = Trial((100, 100)).data(1)
    data[:, 2:] = data[:, 2:].where(data[:, 1] < data[:, 1].median())
    posterior = km.fit(data, sample="subject", formula="arm * visit")
    averages = posterior.sample_missing(data, 60, rng=0)[:, :, 3].mean("subject")

    # The last visit is regressed on the first two, and extrapolated to those who dropped out.
    last = data.values[:, 3]
    is_seen = ~np.isnan(last)
    X = np.column_stack([np.ones(200), np.arange(200) >= 100, data[:, :2]])
    _, [squares], *_ = np.linalg.lstsq(X[is_seen], last[is_seen])
    leverage = X.mean(axis=0) @ np.linalg.solve(X[is_seen].T @ X[is_seen], X.mean(axis=0))
    assert_allclose(averages.std(), np.sqrt(squares / 96 * (leverage - 1 / 200)), rtol=0.25)


SERIES = draw([0.7**LAGS, np.eye(2)], 8) + RNG.normal(5, 0.7, (8, 40, 2))


@pytest.mark.parametrize("structure", ["ar1", Autoregressive(2), "matern"], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"pool_mean": "day"},
        {"pool_mean": "day", "family": "exact", "tails": "t"},
        {"center": 5, "family": "mean-field"},
        {"pool_mean": "day", "noise": "constant"},
    ],
    ids=str,
)
def test_a_later_stretch_is_forecast_as_if_it_had_the_fitted_dates(structure, options, tmp_path):
    series = xr.DataArray(with_gaps(SERIES, 0.1), {"day": DAYS}, ["unit", "day", "channel"])
    km.fit(series[:, :15], structure={"day": structure}, **options).save(tmp_path / "fit")
    posterior = km.load(tmp_path / "fit")
    later = series[:, 22:37]
    expected = posterior.predict(later.assign_coords(day=DAYS[:15]), at={"day": DAYS[[3, 15, 17]]})
    found = posterior.predict(later, at={"day": DAYS[[25, 37, 39]]})
    assert_allclose(found, expected, rtol=1e-6)


def test_a_longer_array_continues_the_count_of_levels():
    posterior = km.fit(SERIES[:, :15], structure={0: "ar1"}, center=5)
    memory = posterior.parameters(0)["correlation"].value
    values, deviations = posterior.predict(SERIES, at={0: [40, 41]})
    assert_allclose(values - 5, (SERIES[:, -1:] - 5) * np.c_[[memory, memory**2]])
    assert_allclose(deviations, posterior.predict(SERIES[:, -15:], at={0: [15, 16]})[1], rtol=0.01)


def test_another_stretch_needs_a_known_mean_and_whole_steps():
    series = xr.DataArray(SERIES, {"day": np.arange(40)}, ["unit", "day", "channel"])
    options = {"structure": {"day": "ar1"}}
    for mean in {}, {"center": SERIES[0, :15]}:
        with pytest.raises(ValueError, match="each level has a mean of its own"):
            km.fit(series[:, :15], **options, **mean).predict(series, at={"day": [40]})
    pooled = km.fit(series[:, :15], pool_mean="day", **options)
    with pytest.raises(ValueError, match="Y must give levels that are whole steps"):
        pooled.predict(series.assign_coords(day=series.day / 2), at={"day": [40]})
    with pytest.raises(ValueError, match="at least 2 levels"):
        pooled.predict(series[:, 20:21], at={"day": [40]})
