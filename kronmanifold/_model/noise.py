"""A Kronecker product plus noise, `Σ = ⊗A_k + ⊗N_k`: the kinds of noise, and the noise of a fit.

Each `N_k` is a multiple of the identity, diagonal or full. The other `noise_` files hold the cost
and its gradient, the factors' coordinates, their information, the fit and the test for noise.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._checks import check_choice
from kronmanifold._linalg.factors import DiagonalFactor, Factor, Factors, unit_determinants
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._structures.base import FullMode, ModeStructure
from kronmanifold._structures.diagonal import Independent
from kronmanifold._structures.registry import load_factors, save_factors
from kronmanifold._types import Array

from .metadata import Subspace

# The name of `noise=None` in a table or on a command line.
NO_NOISE = "none"
# A matrix of zeros has no factors, so noise at its boundary is this share of what it might be.
_NEGLIGIBLE = 1e-30


class Noise(NamedTuple):
    """A kind of noise.

    Attributes:
        name: Its name in `noise=`.
        structure: Gives the structure of its factor, for a mode of so many levels.
        is_correlated: Whether its factors can be anything, and so also hold a linear relation.
        has_fixed_shape: Whether its factors stay in proportion to the levels' variances, so that
            only its scale is fitted.
    """

    name: str
    structure: Callable[[int], ModeStructure]
    is_correlated: bool = False
    has_fixed_shape: bool = False


NOISES = {
    "constant": Noise("constant", partial(Independent, heterogeneous=False)),
    "diagonal": Noise("diagonal", partial(Independent, heterogeneous=True)),
    "separable": Noise("separable", FullMode, is_correlated=True),
}
SIMPLEST = NOISES["constant"]
# This noise has one parameter, like constant noise, but follows the units of the levels.
PROPORTIONAL = NOISES["diagonal"]._replace(has_fixed_shape=True)


def stated_noise(noise: str | None) -> Noise | None:
    """The noise that a caller's `noise=` stands for."""
    if noise is None or (isinstance(noise, str) and noise == NO_NOISE):
        return None
    check_choice(noise, "noise, if not None,", NOISES)
    return NOISES[noise]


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


class FittedNoise(NamedTuple):
    """The noise of a fit.

    Attributes:
        kind: Its name.
        covariance: Its covariance, at the kept levels.
        is_at_boundary: Whether the data cannot tell it from none, so that the fit is separable.
        z_errors: For each full mode, the standard errors of Fisher's z of the signal's
            correlations, if the data were complete. None for a structured mode.
        partial_z_errors: The standard errors of its partial correlations, likewise.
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
    """The noise to report where none was detected."""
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
