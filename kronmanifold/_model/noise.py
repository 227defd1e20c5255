"""The kinds of noise. Each is a Kronecker product whose factors have one structure.

A weak penalty that keeps a signal and its noise away from the edge of their range.

Without it, few observations often leave one term singular. For each factor F of order d, with its
centre C and its weight a, the penalty on −2 times the log likelihood is

    a (d log(tr(F⁻¹C) / d) + log|F|) − log|F| / d.

The first part draws the shape of F towards that of C, as a fibres would, and ignores its scale.
The second keeps the scale of each term from zero.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._checks import check_choice
from kronmanifold._linalg.dense import identity
from kronmanifold._linalg.factors import DiagonalFactor, Factor, Factors, unit_determinants
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._structures.base import FullMode, ModeStructure
from kronmanifold._structures.diagonal import Independent
from kronmanifold._structures.registry import load_factors, save_factors
from kronmanifold._types import Array
from kronmanifold._variational.statistic import GRAM

from .metadata import Subspace


class Noise(NamedTuple):
    """A kind of noise.

    Attributes:
        name: What the caller calls it.
        structure: Gives the structure of its factor, for a mode of so many levels.
        is_correlated: Whether its factors can be anything, and so also hold a linear relation.
        has_fixed_shape: Whether its factors stay in proportion to the levels' variances, so that
            only its scale is fitted.
    """

    name: str
    structure: Callable[[int], ModeStructure]
    is_correlated: bool = False
    has_fixed_shape: bool = False


_KINDS = [
    Noise("constant", partial(Independent, heterogeneous=False)),
    Noise("diagonal", partial(Independent, heterogeneous=True)),
    Noise("separable", FullMode, is_correlated=True),
]
# What a table or a command line calls `noise=None`.
NO_NOISE = "none"
NOISES = {noise.name: noise for noise in _KINDS}
SIMPLEST = NOISES["constant"]
# It has one parameter, like constant noise, but it follows the units of the levels.
PROPORTIONAL = NOISES["diagonal"]._replace(has_fixed_shape=True)


def stated_noise(noise: str | None) -> Noise | None:
    """The noise that a caller's `noise=` stands for."""
    if noise is None or (isinstance(noise, str) and noise == NO_NOISE):
        return None
    check_choice(noise, "noise, if not None,", NOISES)
    return NOISES[noise]


# With less, fits of real arrays with few levels still reach the edge.
_LEAST_WEIGHT = 10


def noise_centre(separable: Factors, noise: Noise) -> list[Factor]:
    """The most noise that a separable fit has room for: each level's variance given the others.

    Those are too rough to be a fixed shape, which follows the levels' own variances instead.
    """
    centres = []
    for factor in separable:
        structure = noise.structure(factor.size)
        precisions = factor.precision.diagonal()
        if noise.has_fixed_shape:
            precisions = (precisions * factor.variances).mean() / factor.variances
        elif not structure.heterogeneous:
            precisions = np.full(factor.size, precisions.mean())
        diagonal = DiagonalFactor(1 / precisions)
        centres.append(structure.best(structure.statistic.of_factor(diagonal, diagonal), diagonal))
    return centres


class Pull(NamedTuple):
    """A multiple of the penalty of one factor, where that factor is white.

    Attributes:
        value: The penalty, less a constant.
        multiple: The multiple, which the value, the weight and the gradient all hold.
        weight: Its a.
        centre: Its C, scaled to a trace of d.
        gradient: The derivative by the factor.
    """

    value: float
    multiple: float
    weight: float
    centre: Array
    gradient: Array


class Penalty:
    """The penalty of all the factors: the signal's, and then the noise's.

    Args:
        signal: The centres of the signal's factors, which are those of the separable fit.
        noise: Those of the noise's.
        structures: The signal's structures. One with fewer parameters takes as much less weight.
        holding: A further weight, which holds the shapes of the noise's factors at their centres.
    """

    def __init__(
        self, signal: Factors, noise: Factors, structures: Sequence[ModeStructure], holding: float
    ) -> None:
        self._centres = [*signal, *noise]
        of_noise = [float(max(factor.size, _LEAST_WEIGHT)) for factor in noise]
        of_signal = [
            weight * structure.count / math.comb(structure.size + 1, 2)
            for weight, structure in zip(of_noise, structures, strict=True)
        ]
        self.weights = of_signal + [weight + holding for weight in of_noise]

    def pulls(self, factors: Factors, multiple: float) -> list[Pull]:
        triples = zip(factors, self._centres, self.weights, strict=True)
        return [_pull(factor, centre, weight, multiple) for factor, centre, weight in triples]


def _pull(factor: Factor, centre: Factor, weight: float, multiple: float) -> Pull:
    size = factor.size
    white = GRAM.of_factor(centre, factor)
    level = white.trace() / size
    logdet = 2 * np.log(factor.pivots / centre.pivots).sum()
    shape = white / level
    return Pull(
        value=multiple * (weight * (size * math.log(level) + logdet) - logdet / size),
        multiple=multiple,
        weight=multiple * weight,
        centre=shape,
        gradient=multiple * (weight * (identity(size) - shape) - identity(size) / size),
    )


# A matrix of zeros has no factors, so noise at its boundary is this share of what it might be.
_NEGLIGIBLE = 1e-30


class FittedNoise(NamedTuple):
    """The noise of a fit.

    Attributes:
        kind: Its name.
        covariance: Its covariance, at the kept levels.
        is_at_boundary: Whether the data cannot tell it from none, so that the fit is separable.
        z_errors: For each full mode, the standard errors of Fisher's z of the signal's
            correlations, if the data were complete. None for a structured mode.
        partial_z_errors: The same of its partial correlations.
        undetermined_modes: None if the data determine how the covariance divides into signal and
            noise. Otherwise the modes in which the signal's shape depends on that division.
    """

    kind: str
    covariance: Kronecker
    is_at_boundary: bool = False
    z_errors: Sequence[Array | None] = ()
    partial_z_errors: Sequence[Array | None] = ()
    undetermined_modes: Sequence[int] | None = None

    def save(self, archive: Archive) -> None:
        archive.header["noise"] = {"kind": self.kind, "is_at_boundary": self.is_at_boundary}
        if self.undetermined_modes is not None:
            archive.header["noise"]["undetermined_modes"] = list(self.undetermined_modes)
        save_factors(archive, "noise", self.covariance.factors)
        for mode, errors in enumerate(self.z_errors):
            archive.arrays[f"z_errors_{mode}"] = errors
            archive.arrays[f"partial_z_errors_{mode}"] = self.partial_z_errors[mode]


def negligible_noise(noise: Noise, signal: Kronecker) -> FittedNoise:
    centre = Kronecker(unit_determinants(noise_centre(signal.factors, noise)))
    return FittedNoise(noise.name, centre.scaled(_NEGLIGIBLE), is_at_boundary=True)


def load_noise(
    archive: Archive, subspace: Subspace, structured: Sequence[int]
) -> FittedNoise | None:
    """Undo `FittedNoise.save`, for a fit with these structured modes."""
    entry = archive.header.get("noise")
    if entry is None:
        return None
    require(entry["kind"] in NOISES, f"the noise is {entry['kind']!r}")
    covariance = Kronecker(load_factors(archive, "noise", subspace.ranks))
    if entry["is_at_boundary"]:
        return FittedNoise(entry["kind"], covariance, is_at_boundary=True)

    def by_mode(name: str) -> list[Array | None]:
        return [
            None if mode in structured else archive.array(f"{name}_{mode}", [size, size])
            for mode, size in enumerate(subspace.dims)
        ]

    return FittedNoise(
        entry["kind"],
        covariance,
        z_errors=by_mode("z_errors"),
        partial_z_errors=by_mode("partial_z_errors"),
        undetermined_modes=entry.get("undetermined_modes"),
    )
