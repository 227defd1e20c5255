"""A weak penalty that keeps a signal and its noise away from the edge of their range.

Without it, few observations often leave one term singular. For each factor F of order d, with its
centre C and its weight a, the penalty on −2 times the log likelihood is

    a (d log(tr(F⁻¹C) / d) + log|F|) − log|F| / d.

The first part draws the shape of F towards that of C, as a fibres would, and ignores its scale.
The second keeps the scale of each term from zero.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.factors.base import Factor, Factors
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg.dense import identity
from kronmanifold._matrices.structures.base import ModeStructure
from kronmanifold._matrices.structures.statistic import GRAM
from kronmanifold._types import Array

from .kinds import Noise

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
        diagonal = Diagonal(1 / precisions)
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
