"""An estimate with its uncertainty."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import stdtr, stdtrit

from kronmanifold._checks import probability
from kronmanifold._matrices.structures.parametrised import LINEAR, Link
from kronmanifold._types import Array, Data

# SciPy's t functions get this in place of infinite degrees of freedom.
_NORMAL_DF = 1e12


def critical_value(level: float, df: Array | float) -> Array:
    """The half-width, in standard errors, of a central t interval with this probability."""
    upper_quantile = (1 + probability(level, "level")) / 2
    return stdtrit(np.minimum(df, _NORMAL_DF), upper_quantile)


def adjusted(p_values: Array) -> Array:
    """Benjamini and Hochberg's adjustment for the false discovery rate, passing over NaN."""
    from scipy.stats import false_discovery_control

    result = np.array(p_values, float)
    is_known = ~np.isnan(result)
    result[is_known] = false_discovery_control(result[is_known])
    return result


class Estimate:
    """A number, or an array with the data's labels, and how well it is known.

    Intervals and p-values are taken on a scale without bounds, such as the log of a variance, so
    an interval need not be symmetric.

    Attributes:
        method: A phrase that says how the standard error was made, such as `"HC3"`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> estimate = km.fit(Y, structure={0: "ar1"}).parameters(0)["correlation"]
        >>> lower, upper = estimate.interval(0.99)
        >>> lower < 0 < upper
        True
    """

    def __init__(
        self,
        centre: Array,
        spread: Array,
        df: Array | float = math.inf,
        link: Link = LINEAR,
        label: Callable[[Array], Data] = np.asarray,
        method: str = "",
    ) -> None:
        self._centre = centre
        self._spread = spread
        self._df = df
        self._link = link
        self._label = label
        self.method = method

    def _shown(self, values: Array) -> Data:
        return self._label(values) if np.ndim(values) else float(values)

    @property
    def value(self) -> Data:
        """The estimate."""
        return self._shown(self._link.value(self._centre))

    @property
    def standard_error(self) -> Data:
        """Its standard error; NaN where the data show none, as in a constant cell."""
        return self._shown(self._link.slope(self._centre) * self._spread)

    @property
    def df(self) -> Data:
        """The degrees of freedom behind intervals and p-values; infinite if those are normal."""
        return self._shown(np.full(np.shape(self._centre), self._df, float))

    @property
    def p_value(self) -> Data:
        """The two-sided p-value of a true value of zero; NaN where that is no hypothesis."""
        has_test = self._link.has_null & (self._spread > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.abs(self._centre) / np.where(has_test, self._spread, np.nan)
        return self._shown(2 * stdtr(np.minimum(self._df, _NORMAL_DF), -scores))

    def interval(self, level: float = 0.95) -> tuple[Data, Data]:
        """The central interval.

        Args:
            level: Its probability.

        Returns:
            `(lower, upper)`, each shaped as `value`.
        """
        reach = critical_value(level, self._df) * self._spread
        with np.errstate(over="ignore"):
            lower = self._link.value(self._centre - reach)
            upper = self._link.value(self._centre + reach)
        return self._shown(lower), self._shown(upper)

    def __repr__(self) -> str:
        if np.ndim(self._centre):
            return f"<Estimate of shape {np.shape(self._centre)}>"
        return f"<Estimate: {self.value:.4g}, standard error {self.standard_error:.2g}>"
