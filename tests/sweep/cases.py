"""One random dataset and model for each seed. A new option of `fit` gets a line here."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

import kronmanifold as km
from tests.support import ALL_FAMILIES, ar_factors, draw, heavy_tailed, wishart_factors

# Each structure, with the fewest levels that it takes.
STRUCTURES = [
    ("identity", 1),
    ("diagonal", 1),
    ("exchangeable", 2),
    (km.structures.Exchangeable(heterogeneous=True), 2),
    ("ar1", 2),
    (km.structures.Autoregressive(1, heterogeneous=True), 2),
    (km.structures.Autoregressive(2), 3),
    ("antedependent", 2),
    ("matern", 3),
    (km.structures.LowRank(1), 4),
]
BALANCED = ["a", "b"]
UNBALANCED = ["a", "b", "a", "a", "a", "a"]
NOISES = ["constant", "diagonal", "separable"]
GAPS = ["scattered", "whole levels", "dropout", "an empty observation", "an unseen cell"]
DEFECTS = ["a flat level", "a constant cell", "an average reference", "a repeated level"]


@dataclass(frozen=True)
class Case:
    """Observations, and the model to fit to them.

    Attributes:
        values: Of shape `(n, *dims)`.
        structures: One for each mode.
        covariates: The design's columns by name; none if it is empty.
        pooled: The modes along which the mean is constant.
        options: The arguments of `fit` that do not depend on the order of modes or observations.
        is_labelled: Whether the values are passed as a `DataArray`.
        gaps: The kind of gaps, if any.
        defect: What was done to make the values degenerate, if anything.
    """

    values: np.ndarray
    structures: list
    covariates: dict
    pooled: list
    options: dict
    is_labelled: bool
    gaps: str | None
    defect: str | None

    @property
    def dims(self):
        return self.values.shape[1:]

    @property
    def design(self):
        return self.covariates or None

    @property
    def is_ample(self):
        """Whether the observations are so many that no model here should find them too few."""
        return len(self.values) >= 25

    @property
    def shown_defect(self):
        """A constant cell is a flat level, if the level has no other cell."""
        is_whole_level = self.defect == "a constant cell" and max(self.dims) == math.prod(self.dims)
        return "a flat level" if is_whole_level else self.defect

    def wrap(self, values):
        """Observations in the form in which this case passes them."""
        if not self.is_labelled:
            return values
        levels = {f"m{mode}": 10 * np.arange(size) for mode, size in enumerate(self.dims)}
        return xr.DataArray(values, levels, ["id", *levels])

    def fit(self):
        return km.fit(
            self.wrap(self.values),
            structure=self.structures,
            design=self.design,
            pool_mean=self.pooled,
            **{"intervals": "model"} | self.options,
        )

    def __str__(self):
        return (
            f"shape {self.values.shape}, structures {self.structures}, design "
            f"{list(self.covariates)}, pooled {self.pooled}, {self.options}, gaps: {self.gaps}, "
            f"defect: {self.defect}"
        )


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _sometimes(rng, chance, choices):
    return _pick(rng, choices) if rng.random() < chance else None


def _structure(rng, size):
    possible = [structure for structure, least in STRUCTURES if size >= least]
    return _sometimes(rng, 0.35, possible) or "full"


def _covariates(rng, count):
    columns = {
        "age": rng.normal(50, 10, count).round(1),
        "arm": rng.permutation(np.resize(_pick(rng, [BALANCED, UNBALANCED]), count)),
    }
    names = _sometimes(rng, 0.4, [["age"], ["arm"], ["age", "arm"]]) or []
    return {name: columns[name] for name in names}


def _values(rng, count, dims, tails, has_noise):
    factors = _pick(rng, [ar_factors(dims, 0.6), wishart_factors(dims, rng)])
    values = draw(factors, count, rng)
    if has_noise and rng.random() < 0.8:
        # Only a signal that is far from white lets so few observations show their noise.
        values = draw(ar_factors(dims, 0.95), count, rng) + 0.4 * rng.normal(size=values.shape)
    return values if tails == "normal" else heavy_tailed(values, 5, rng)


def _add_defect(rng, values, defect, constant):
    levels = np.moveaxis(values, 1 + int(np.argmax(values.shape[1:])), 0)
    if defect == "a flat level":
        levels[rng.integers(len(levels))] = constant
    elif defect == "a constant cell":
        values[:, *map(rng.integers, values.shape[1:])] = constant
    elif defect == "an average reference":
        levels -= levels.mean(axis=0)
    elif defect == "a repeated level":
        levels[-1] = levels[0]


def _add_gaps(rng, values, gaps):
    count, first_size = values.shape[:2]
    if gaps == "scattered":
        values[rng.random(values.shape) < 0.15] = np.nan
    elif gaps == "whole levels":
        values[rng.random((count, first_size)) < 0.15] = np.nan
    elif gaps == "dropout":
        last_level = rng.integers(2 * first_size, size=(count, 1))
        values[np.arange(first_size) > last_level] = np.nan
    elif gaps == "an empty observation" and count > 3:
        values[rng.integers(count)] = np.nan
    elif gaps == "an unseen cell" and sum(size > 1 for size in values.shape[1:]) > 1:
        values[:, *map(rng.integers, values.shape[1:])] = np.nan


def random_case(seed):
    rng = np.random.default_rng(seed)
    dims = tuple(rng.choice([1, 2, 3, 4, 5, 6], _pick(rng, [2, 2, 2, 3])).tolist())
    if math.prod(dims) > 60:
        dims = dims[:2]
    count = _pick(rng, [3, 5, 8, 12, 25, 25, 40, 40])
    covariates = _covariates(rng, count)
    pooled = [mode for mode in range(len(dims)) if rng.random() < 0.12]
    options = {
        "family": _pick(rng, ALL_FAMILIES),
        "tails": _pick(rng, ["normal", "normal", "normal", "t", 5]),
        "max_iterations": 300,
    }
    if not covariates and not pooled and rng.random() < 0.15:
        options["center"] = False
    if rng.random() < 0.08:
        options["intervals"] = "jackknife"

    # It has a generator of its own, so that the cases without noise are what they were.
    noise = _sometimes(np.random.default_rng([seed, 2]), 0.25, NOISES)
    if noise and options["family"] != "mean-field":
        options["noise"] = noise

    values = _values(rng, count, dims, options["tails"], "noise" in options)
    defect = _sometimes(rng, 0.3, DEFECTS) if max(dims) > 2 else None
    has_own_means = options.get("center", True) and not pooled
    constant = _pick(rng, [0, 1, 37.2]) if has_own_means else 0
    _add_defect(rng, values, defect, constant)
    gaps = _sometimes(rng, 0.5, GAPS)
    _add_gaps(rng, values, gaps)
    return Case(
        values=values,
        structures=[_structure(rng, size) for size in dims],
        covariates=covariates,
        pooled=pooled,
        options=options,
        is_labelled=rng.random() < 0.3,
        gaps=gaps,
        defect=defect,
    )
