"""The level and power of `compare_groups`."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

import kronmanifold as km
from tests.support import ar_factors, data_file, draw, heavy_tailed, with_gaps

from .diagnoses import in_clusters, two_sources

TESTS = ["overall", "scale", "mode 0", "mode 1", "pairs 0", "pairs 1"]
DRAWS = 99


@dataclass(frozen=True)
class Case:
    """Groups whose means are far apart, and whose first mode is white and second AR(1).

    Attributes:
        missing: The share of cells that each group lacks, or one share for all.
        dropout: Whether the first group's observations end after a high first value.
        covariate: Whether the mean also has a slope, on a covariate that differs between groups.
        variance: The first group's, over the others'.
        correlation: That of the first two levels of the first mode, in the first group.
        autocorrelation: That of the second mode, in the first group.
        usual_autocorrelation: The same in the other groups.
    """

    counts: tuple = (8, 40)
    dims: tuple = (6, 5)
    df: float = np.inf
    missing: float | tuple = 0.0
    dropout: bool = False
    covariate: bool = False
    variance: float = 1.0
    correlation: float = 0.0
    autocorrelation: float = 0.6
    usual_autocorrelation: float = 0.6

    def arguments(self, seed):
        rng = np.random.default_rng(seed)
        groups = np.repeat(np.arange(len(self.counts)), self.counts)
        shared = [np.eye(self.dims[0]), *ar_factors(self.dims[1:], self.usual_autocorrelation)]
        own = [self.variance * shared[0], *ar_factors(self.dims[1:], self.autocorrelation)]
        own[0][0, 1] = own[0][1, 0] = self.variance * self.correlation
        first = self.counts[0]
        Y = np.concatenate([draw(own, first, rng), draw(shared, len(groups) - first, rng)])
        if np.isfinite(self.df):
            Y = heavy_tailed(Y, self.df, rng)
        if self.dropout:
            Y[(groups == 0) & (Y[:, 0, 0] > 0), :, self.dims[1] // 2 :] = np.nan
        Y += 3 * rng.normal(size=(len(self.counts), *self.dims))[groups]
        design = None
        if self.covariate:
            design = groups + rng.normal(size=len(groups))
            Y += np.multiply.outer(design, rng.normal(size=self.dims))
        shares = np.broadcast_to(self.missing, len(self.counts))[groups]
        Y[rng.random(Y.shape) < shares[:, None, None]] = np.nan
        return {"data": Y, "groups": groups, "design": design}


@dataclass(frozen=True)
class ErraticDropout:
    """The first group's observations end after a first column that is far from its mean."""

    count: int

    def arguments(self, seed):
        groups = np.repeat([0, 1], self.count)
        Y = draw([np.eye(6), *ar_factors([5], 0.6)], len(groups), np.random.default_rng(seed))
        is_erratic = np.square(Y[:, :, 0]).mean(axis=1) > 1
        Y[(groups == 0) & is_erratic, :, 1:] = np.nan
        return {"data": Y, "groups": groups}


@dataclass(frozen=True)
class NotSeparable:
    """A smooth signal that the rows share plus white noise, with 40% missing in one group."""

    count: int

    def arguments(self, seed):
        groups = np.repeat([0, 1], self.count)
        Y = two_sources(len(groups), 2 * seed)
        Y[groups == 0] = with_gaps(Y[groups == 0], 0.4, seed + 10**7)
        return {"data": Y, "groups": groups}


@dataclass(frozen=True)
class Clustered:
    """Clusters that differ in mean and in covariance, in groups whose means are far apart.

    Attributes:
        counts: The clusters in each of two groups.
        sizes: The sizes from which each cluster's is drawn.
        matched: Whether the groups alternate within each cluster instead.
        share: The share of the variance that is in the clusters' means.
        correlation: That of the first two levels of the first mode, in the first group.
        ignored: Whether the clusters are kept from `compare_groups`.
    """

    counts: tuple = (10, 10)
    sizes: tuple = (5,)
    matched: bool = False
    dims: tuple = (6, 5)
    share: float = 0.5
    missing: float | tuple = 0.0
    variance: float = 1.0
    correlation: float = 0.0
    ignored: bool = False

    def arguments(self, seed):
        rng = np.random.default_rng(seed)
        count = sum(self.counts)
        clusters = np.repeat(np.arange(count), rng.choice(self.sizes, count))
        groups = np.repeat([0, 1], self.counts)[clusters]
        if self.matched:
            groups = np.arange(len(clusters)) % 2
        Y = in_clusters(clusters, rng, self.dims, self.share)
        first = groups == 0
        kept = (1 - self.correlation**2) ** 0.5
        Y[first, 1] = self.correlation * Y[first, 0] + kept * Y[first, 1]
        Y[first] *= self.variance**0.5
        Y += 3 * rng.normal(size=(2, *self.dims))[groups]
        shares = np.broadcast_to(self.missing, 2)[groups]
        Y[rng.random(Y.shape) < shares[:, None, None]] = np.nan
        return {"data": Y, "groups": groups, "cluster": None if self.ignored else clusters}


@dataclass(frozen=True)
class ShuffledEpochs:
    """A run of consecutive epochs of `p300.npz`, with their labels shuffled."""

    count: int = 768
    # How many channels, chosen anew for each epoch, the "targets" lack and the others lack.
    bad_channels: tuple = (0, 0)

    def arguments(self, seed):
        rng = np.random.default_rng(seed)
        with np.load(data_file("p300.npz")) as file:
            start = rng.integers(len(file["labels"]) - self.count + 1)
            Y = file["Y"][start : start + self.count].astype(float)
            groups = rng.permutation(file["labels"][start : start + self.count])
        lacking = np.where(groups == 1, *self.bad_channels)
        Y[rng.random(Y.shape[:2]).argsort(axis=1) < lacking[:, None]] = np.nan
        return {"data": Y, "groups": groups}


COMPLETE = {
    "25 and 25": Case((25, 25)),
    "8 and 40": Case(),
    "8 and 40, t(3)": Case(df=3),
    "4 and 6": Case((4, 6)),
    "6, 12 and 30, t(3)": Case((6, 12, 30), df=3),
    "8 and 40, a covariate": Case(covariate=True),
    "8 and 40, 2×2 cells": Case(dims=(2, 2)),
}
EVEN_GAPS = {
    "8 and 40, 20% missing": Case(missing=0.2),
    "8 and 40, t(3), 20% missing": Case(df=3, missing=0.2),
}
UNEVEN_GAPS = {
    "8 and 40, 40% and none missing": Case(missing=(0.4, 0)),
    "8 and 40, t(3), none and 40% missing": Case(df=3, missing=(0, 0.4)),
    "25 and 25, dropout in one": Case((25, 25), dropout=True),
    "100 and 100, erratic dropout in one": ErraticDropout(100),
}
# Hiding leaves a quarter of their cells.
MANY_UNEVEN_GAPS = {
    "three groups of 25, 50%, 50% and none missing": Case((25, 25, 25), missing=(0.5, 0.5, 0)),
}
NOT_SEPARABLE = {"100 and 100, not separable, 40% and none missing": NotSeparable(100)}
LARGE_NOT_SEPARABLE = {"1,000 and 1,000, not separable, 40% and none missing": NotSeparable(1000)}
EEG = {
    "EEG, 96 epochs": ShuffledEpochs(96),
    "EEG, all 768 epochs": ShuffledEpochs(),
}
EEG_WITH_GAPS = {
    "EEG, 96 epochs, each with 3 bad channels": ShuffledEpochs(96, (3, 3)),
    "EEG, 96 epochs, 3 bad channels in one group": ShuffledEpochs(96, (3, 0)),
}
DIFFERENCES = {
    "a correlation of 0.3, 10×12 cells": Case((25, 25), (10, 12), correlation=0.3),
    "a correlation of 0.5": Case((25, 25), correlation=0.5),
    "a correlation of 0.5, t(3)": Case((25, 25), df=3, correlation=0.5),
    "a correlation of 0.5, 8 and 40": Case(correlation=0.5),
    "an autocorrelation of 0.4": Case((25, 25), autocorrelation=0.4),
    "1.25 times the variance": Case((25, 25), variance=1.25),
    "twice the variance, t(3)": Case((25, 25), df=3, variance=2),
    "4 times the variance, 8 and 40": Case(variance=4),
}
# Only the second mode differs, so the first must not be blamed.
OTHER_MODE = {
    "an autocorrelation of 0.8 against 0.3, 10 and 40, 8×20 cells": Case(
        (10, 40), (8, 20), autocorrelation=0.8, usual_autocorrelation=0.3
    ),
}
DIFFERENCES_WITH_GAPS = {
    "a correlation of 0.5, 20% missing": Case((25, 25), missing=0.2, correlation=0.5),
    "a correlation of 0.5, 30% and 10% missing": Case(
        (25, 25), missing=(0.3, 0.1), correlation=0.5
    ),
}
_PAIRS = Clustered(sizes=(2,), matched=True)
CLUSTERED = {
    "10 and 10 clusters of 5": Clustered(),
    "the same without `cluster=`": Clustered(ignored=True),
    "4 and 16 clusters of 5": Clustered((4, 16)),
    "10 and 10 clusters of 1, 3 or 12": Clustered(sizes=(1, 3, 12)),
    "20 matched pairs": _PAIRS,
    "20 pairs that share 90%, 20×5 cells": replace(_PAIRS, share=0.9, dims=(20, 5)),
    "20 clusters with 3 in each group": Clustered(sizes=(6,), matched=True),
}
CLUSTERED_WITH_GAPS = {
    "10 and 10 clusters of 5, 20% missing": Clustered(missing=0.2),
    "10 and 10 clusters of 5, 30% and none missing": Clustered(missing=(0.3, 0)),
}
CLUSTERED_DIFFERENCES = {
    "a correlation of 0.5, 10 and 10 clusters of 5": Clustered(correlation=0.5),
    "a correlation of 0.5, 20 matched pairs": replace(_PAIRS, correlation=0.5),
    "the same without `cluster=`": replace(_PAIRS, correlation=0.5, ignored=True),
    "1.25 times the variance, 10 and 10 clusters of 5": Clustered(variance=1.25),
    "1.25 times the variance, 20 matched pairs": replace(_PAIRS, variance=1.25),
}


def p_values(case, seed):
    """Those of `TESTS`. Of a mode's pairs, the least counts."""
    # Uneven gaps are warned of, and so is a slow fit of a small group alone.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = km.compare_groups(**case.arguments(seed), draws=DRAWS, rng=seed + 10**6)
    of_modes = [found.mode_p(mode) for mode in (0, 1)]
    of_pairs = [np.nanmin(found.difference_p(mode)) for mode in (0, 1)]
    return [found.p_value, found.scale_p, *of_modes, *of_pairs]


def rejections(case, repeats):
    """For each of `TESTS`, the share of datasets with a p-value of at most 0.05."""
    found = np.array([p_values(case, seed) for seed in range(repeats)])
    return dict(zip(TESTS, (found <= 0.05).mean(axis=0), strict=True))
