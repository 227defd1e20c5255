"""How well `predict` does at stations left out of two real fields, and on simulated data."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import kronmanifold as km
from tests.support import ar_factors, data_file, draw, heavy_tailed, with_gaps

from .timing import heading, row

FOLDS = 5
PM10_WEEKS = slice(365, 417)


class Field(NamedTuple):
    """Observations × stations × days, with each station's longitude and latitude."""

    data: xr.DataArray
    places: np.ndarray
    pool_mean: list


def ozone():
    saved = np.load(data_file("ozone.npz"))
    values = np.where(np.isnan(saved["Y"]), np.nan, saved["Y"])  # R's NA is a signalling NaN.
    data = xr.DataArray(values, {"day": saved["days"]}, ["summer", "station", "day"])
    return Field(data, saved["longitude_latitude"], ["station", "day"])


def pm10():
    """The logs of one year, at the stations that have over half of it."""
    saved = np.load(data_file("pm10.npz"))
    year = saved["Y"][PM10_WEEKS]
    logs = np.log(np.where(year > 0, year, np.nan))
    is_open = np.isfinite(logs).mean(axis=(0, 2)) > 0.5
    data = xr.DataArray(logs[:, is_open], dims=["week", "station", "day"])
    return Field(data, saved["longitude_latitude"][is_open], [])


def angles(first, second):
    """Those at the Earth's centre between each of some places and each of others."""
    lon, lat = np.radians(first).T[:, :, None]
    other_lon, other_lat = np.radians(second).T
    east = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * np.arcsin(np.sqrt(np.sin((lat - other_lat) / 2) ** 2 + east))


def inverse_distance(values, places, new_places, power=2):
    """Each day's average of the observed stations, weighted by a power of their nearness."""
    weights = angles(new_places, places) ** -power
    with np.errstate(invalid="ignore"):
        return weights @ np.nan_to_num(values) / (weights @ ~np.isnan(values))


class Errors(NamedTuple):
    """One entry for each value that was left out."""

    predict: np.ndarray
    deviations: np.ndarray
    inverse_distance: np.ndarray

    @property
    def coverage(self):
        return np.mean(np.abs(self.predict) < 1.96 * self.deviations)


def root_mean_square(errors):
    return np.sqrt(np.mean(errors**2))


def left_out(field, fold, smoothness=0.5):
    """Fit without every fifth station from `fold` on, and predict those."""
    is_out = np.arange(len(field.places)) % FOLDS == fold
    rest = field.data.isel(station=~is_out)
    places = field.places[~is_out]
    matern = km.structures.Matern(smoothness, coordinates=places, sphere=True)
    with warnings.catch_warnings(action="ignore", category=km.OutlierWarning):
        posterior = km.fit(
            rest, structure={"station": matern, "day": "ar1"}, pool_mean=field.pool_mean
        )
    values, deviations = posterior.predict(rest, at={"station": field.places[is_out]})
    truth = field.data.values[:, is_out]
    plain = inverse_distance(rest.values, places, field.places[is_out])
    is_known = ~np.isnan(truth + plain)
    parts = values.values - truth, deviations.values, plain - truth
    return Errors(*(part[is_known] for part in parts))


def stations():
    heading(
        "Every fifth station left out, in each of the five ways",
        "data",
        "smoothness",
        "error of `predict`",
        "of inverse distance",
        "ways won",
        "95% intervals cover",
        "in each way",
    )
    for name, field in {"ozone": ozone(), "log PM10": pm10()}.items():
        for smoothness in 0.5, 1.5:
            folds = [left_out(field, fold, smoothness) for fold in range(FOLDS)]
            whole = Errors(*map(np.concatenate, zip(*folds, strict=True)))
            won = sum(
                root_mean_square(one.predict) < root_mean_square(one.inverse_distance)
                for one in folds
            )
            coverages = [one.coverage for one in folds]
            row(
                name,
                smoothness,
                f"{root_mean_square(whole.predict):#.3g}",
                f"{root_mean_square(whole.inverse_distance):#.3g}",
                won,
                f"{whole.coverage:.1%}",
                f"{min(coverages):.1%} to {max(coverages):.1%}",
            )


class Setting(NamedTuple):
    """Observations of `size` + 1 levels × `fibres`, of which the last level is predicted."""

    structure: str
    count: int
    size: int
    fibres: int
    is_pooled: bool
    gaps: float = 0.0
    tails: str = "normal"


SETTINGS = [
    Setting("ar1", 1, 20, 1, is_pooled=True),
    Setting("ar1", 1, 100, 1, is_pooled=True, gaps=0.2),
    Setting("ar1", 4, 8, 3, is_pooled=False),
    Setting("ar1", 30, 8, 3, is_pooled=False, gaps=0.2),
    Setting("ar1", 30, 8, 3, is_pooled=True, tails="t"),
    Setting("matern", 1, 30, 3, is_pooled=True),
    Setting("matern", 10, 30, 3, is_pooled=False),
    Setting("exchangeable", 30, 3, 3, is_pooled=False),
    Setting("exchangeable", 30, 12, 3, is_pooled=False),
]


def covered(setting, seed):
    """Whether each interval of one dataset covers. Unpooled means vary as the data do."""
    rng = np.random.default_rng(seed)
    size = setting.size
    structure = setting.structure
    wanted = [size]
    if structure == "matern":
        places = rng.uniform(0, 3, (size + 1, 2))
        x = np.sqrt(3) * np.linalg.norm(places[:, None] - places, axis=2)
        own = 0.8 * (1 + x) * np.exp(-x) + 0.2 * np.eye(size + 1)
        structure = km.structures.Matern(coordinates=places[:size])
        wanted = places[size:]
    elif structure == "ar1":
        [own] = ar_factors([size + 1], 0.7)
    else:
        own = 0.5 + 0.5 * np.eye(size + 1)
    factors = [own, *ar_factors([setting.fibres], 0.5)]
    Y = draw(factors, setting.count, rng)
    if setting.tails == "t":
        Y = heavy_tailed(Y, 5, rng)
    if not setting.is_pooled:
        Y += draw(factors, 1, rng)
    old = with_gaps(Y[:, :size], setting.gaps, rng)
    pool_mean = [0] if setting.is_pooled else None
    with warnings.catch_warnings(action="ignore"):
        posterior = km.fit(old, structure={0: structure}, pool_mean=pool_mean, tails=setting.tails)
    values, deviations = posterior.predict(old, at={0: wanted})
    return np.abs(values - Y[:, size:]) < 1.96 * deviations


def intervals(datasets=300):
    heading(
        f"One further level of the fitted observations, over {datasets} datasets",
        "structure",
        "shape of the data",
        "mean",
        "also",
        "95% intervals cover",
    )
    for setting in SETTINGS:
        shares = [covered(setting, seed).mean() for seed in range(datasets)]
        extra = f"{setting.gaps:.0%} missing" if setting.gaps else ""
        row(
            setting.structure,
            (setting.count, setting.size, setting.fibres),
            "pooled" if setting.is_pooled else "kriged",
            "t tails" if setting.tails == "t" else extra,
            f"{np.mean(shares):.1%} ± {100 * np.std(shares) / np.sqrt(datasets):.1f}",
        )


class Terrain(NamedTuple):
    """Fields of stations × 8 days that cool with height. The 10 highest stations are left out."""

    count: int
    stations: int
    gaps: float = 0.0
    noise: str | None = None


TERRAINS = [
    Terrain(1, 15),
    Terrain(1, 40, gaps=0.2),
    Terrain(1, 40, gaps=0.1, noise="constant"),
    Terrain(10, 15, gaps=0.2),
]


def covered_on_terrain(terrain, seed):
    """Whether each interval covers, at new stations on the last day and on the next."""
    rng = np.random.default_rng(seed)
    size = terrain.stations
    table = pd.DataFrame(rng.uniform(0, 3, (size + 10, 2)), columns=["east", "north"])
    space = np.exp(-np.linalg.norm(table.values[:, None] - table.values, axis=2))
    matern = km.structures.Matern(0.5, coordinates=table[:size], nugget=False)
    table["height"] = np.sort(rng.exponential(size=size + 10))
    Y = draw([space, *ar_factors([9], 0.6)], terrain.count, rng)
    Y += 20 - 6 * table.height.values[:, None] + 0.2 * np.arange(9)
    if terrain.noise:
        Y += rng.normal(scale=0.5, size=Y.shape)
    old = xr.DataArray(
        with_gaps(Y[:, :size, :8], terrain.gaps, rng),
        {"height": ("station", table.height[:size])},
        ["year", "station", "day"],
    )
    structure = {"station": matern, "day": "ar1"}
    with warnings.catch_warnings(action="ignore"):
        posterior = km.fit(old, structure=structure, formula="height + day", noise=terrain.noise)
    values, deviations = posterior.predict(old, at={"station": table[size:], "day": [7, 8]})
    return np.abs(values.values - Y[:, size:, 7:]) < 1.96 * deviations.values


def universal(datasets=100):
    heading(
        f"Higher stations under a formula, over {datasets} datasets",
        "shape of the data",
        "missing",
        "noise",
        "95% intervals cover",
    )
    for terrain in TERRAINS:
        shares = [covered_on_terrain(terrain, seed).mean() for seed in range(datasets)]
        row(
            (terrain.count, terrain.stations, 8),
            f"{terrain.gaps:.0%}",
            terrain.noise or "none",
            f"{np.mean(shares):.1%} ± {100 * np.std(shares) / np.sqrt(datasets):.1f}",
        )
