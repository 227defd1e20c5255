"""The kinds of noise. Each is a Kronecker product whose factors have one structure."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from kronmanifold._checks import check_choice
from kronmanifold._matrices.structures.base import ModeStructure
from kronmanifold._matrices.structures.diagonal import Independent
from kronmanifold._matrices.structures.full import FullMode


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
