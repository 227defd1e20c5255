"""The mean-field family: an inverse-Wishart law for each factor of a separable model."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np

from .._data.sketch import Sketch
from .._data.subspace import Subspace
from .._linalg.roots import Frame
from .._scatter.base import Scatter
from .._scatter.kronecker import KroneckerScatter
from .._types import Array
from .bound import Bound
from .priors import ModePriors, mode_priors


@lru_cache(1)
def balance(traces: tuple[float, ...], strengths: tuple[float, ...]) -> Sequence[float]:
    """The `c_k` with product 1 that minimise `Σ c_k t_k − a_k log c_k`.

    They are `(a_k − μ) / t_k`. In `x = log(min a − μ)` the constraint is convex and increasing,
    so Newton's method converges from the right with no safeguard.
    """
    gaps = [strength - min(strengths) for strength in strengths]
    target = sum(map(math.log, traces))
    x = target / len(traces)
    for _ in range(100):
        least = math.exp(x)
        excess = sum(math.log(gap + least) for gap in gaps) - target
        step = excess / sum(least / (gap + least) for gap in gaps)
        x -= step
        if step < 1e-9:
            break
    return [(gap + math.exp(x)) / trace for gap, trace in zip(gaps, traces, strict=True)]


class MeanFieldBound(Bound):
    """The penalty is `Σ t_k`, where `t_k = tr(B_k⁻¹ Λ_k)`.

    Only this penalty decides how the factors share the scale, so that direction is nearly flat
    and any iteration crawls along it. The profiled bound solves it exactly at each point.
    """

    family = "mean-field"

    def __init__(self, scatter: Scatter, sketch: Sketch, priors: ModePriors) -> None:
        super().__init__(scatter, sketch, sketch.dims, priors.dfs)
        self.scale, self.weights = sketch.n, self.dfs
        self.prior_scales = KroneckerScatter(priors.scales)
        self.strengths = tuple(df * size for df, size in zip(priors.dfs, sketch.dims, strict=True))
        self._is_profiled = False

    @classmethod
    def under(cls, prior: Any, subspace: Subspace, scatter: Scatter, sketch: Sketch) -> Bound:
        return cls(scatter, sketch, mode_priors(prior, sketch, subspace))

    def profiled(self) -> Self:
        if self._is_profiled:
            return self
        twin = copy.copy(self)
        twin._is_profiled = True
        return twin

    def balanced(self, frame: Frame) -> Frame:
        multipliers = balance(tuple(self.prior_scales.whitened(frame)[1]), self.strengths)
        return [root.scaled(1 / c) for root, c in zip(frame, multipliers, strict=True)]

    def _multipliers(self, traces: Sequence[float]) -> Sequence[float]:
        return balance(tuple(traces), self.strengths) if self._is_profiled else [1.0] * len(traces)

    def penalty(self, frame: Frame) -> float:
        traces = self.prior_scales.whitened(frame)[1]
        terms = zip(self._multipliers(traces), traces, self.strengths, strict=True)
        return sum(c * trace - strength * math.log(c) for c, trace, strength in terms)

    def prior_statistic(self, frame: Frame, mode: int) -> Array:
        scales, traces = self.prior_scales.whitened(frame)
        return self._multipliers(traces)[mode] * scales[mode]

    def penalty_couplings(self, frame: Frame, directions: list[Array]) -> Sequence[Array | float]:
        if not self._is_profiled:
            return [0.0] * len(frame)
        scales, traces = self.prior_scales.whitened(frame)
        multipliers = np.array(self._multipliers(traces))
        rates = np.array(list(map(np.vdot, scales, directions))) / traces
        slack = multipliers * traces
        root_change = rates.sum() / (1 / slack).sum()
        changes = multipliers * (root_change / slack - rates)
        return [change * scale for change, scale in zip(changes, scales, strict=True)]

    def prior_logdets(self) -> Sequence[float]:
        return [root.logdet for root in self.prior_scales.roots]
