"""Standard ways to split the scale of a Kronecker product among its factors."""

import math
from collections.abc import Sequence

from kronmanifold._checks import check_choice
from kronmanifold._matrices.factors.base import Factor, Factors, unit_determinants

from .part import Part

SPLITS = ("first", "even")


def split_scale(factors: Factors, parts: Sequence[Part], split: str) -> list[Factor]:
    """The same Kronecker product, with its scale in the first factor or shared evenly.

    Let `s_k = log|F_k| / d_k`. An even split gives `Σ s_k / m` to each of the m factors whose part
    leaves the scale free, and 0 to the others.
    """
    check_choice(split, "split", SPLITS)
    free_count = sum(not part.fixes_scale for part in parts)
    if split == "first" or free_count == 0:
        return unit_determinants(factors)
    log_scales = [factor.logdet / factor.rank for factor in factors]
    share = sum(log_scales) / free_count
    targets = [0.0 if part.fixes_scale else share for part in parts]
    return [
        factor.scaled(math.exp(target - log_scale))
        for factor, target, log_scale in zip(factors, targets, log_scales, strict=True)
    ]
