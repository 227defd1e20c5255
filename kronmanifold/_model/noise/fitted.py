"""The noise that a posterior holds, and its place in a saved file."""

from collections.abc import Sequence
from typing import NamedTuple

from kronmanifold._archive import Archive, require
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import unit_determinants
from kronmanifold._matrices.factors.saving import load_factors, save_factors
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._types import Array

from .kinds import NOISES, Noise
from .penalty import noise_centre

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
