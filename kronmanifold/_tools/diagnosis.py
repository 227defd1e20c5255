"""The result of `diagnose`, and its verdicts in words."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import optional_module
from kronmanifold._data.labels import Labels, some
from kronmanifold._types import Data

from .correlation_shift import CorrelationShift
from .misfit import MOST_SHOWN, CellVariances, Distances, NoiseFinding

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LEVEL = 0.05
# With fewer, the smallest p-value, 1 / (draws + 1), is above the level.
_LEAST_DRAWS = 19
_SLIGHT_VARIANCE_ERROR = 0.25
_SLIGHT_CORRELATION_SHIFT = 0.1
_HIGH_SEPARABILITY = 0.8
_INDENT = 14


class Details(NamedTuple):
    """The findings behind the verdicts and the figure.

    Attributes:
        labels: The data's labels.
        is_structured: Whether any mode has a structure.
        assumes_normal: Whether the model in question has normal tails.
        most_draws: The simulations that the caller allowed.
        misfit: The spread of the true covariance's eigenvalues, once the model has whitened it.
        distances: The observations' distances, with their distribution.
        variances: The cells' variances.
        constant: The constant cells among the fitted levels, in words.
        on_relations: The verdict on linear relations.
        shifts: The two kinds of correlation, for each mode in which they can differ.
        assumes_noise: Whether the model in question has noise.
        noise: The finding of a fit with that noise or, if it has none, with independent noise.
    """

    labels: Labels
    is_structured: bool
    assumes_normal: bool
    most_draws: int
    misfit: float
    distances: Distances
    variances: CellVariances
    constant: Sequence[str]
    on_relations: str
    shifts: Sequence[CorrelationShift]
    assumes_noise: bool
    noise: NoiseFinding

    @property
    def widest_shift(self) -> CorrelationShift | None:
        return max(self.shifts, key=lambda shift: shift.size, default=None)


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`. It prints a verdict on each assumption, and the remedy.

    A p-value of 0.05 or less rejects its assumption.

    Attributes:
        covariance_p: The p-value of a separable covariance, in any structures and with any noise
            that were given.
        tails_p: The p-value of normal tails.
        independence_p: The p-value of no correlation between consecutive observations.
        tail_df: The fitted degrees of freedom of the tails, up to 10,000.
        separability: The exact family's weight on the model's covariance, under t tails.
        autocorrelation: The correlation of consecutive observations' whitened residuals.
        distances: Each observation's squared distance under the exact family, with that
            observation left out. They are scaled so that their median is their distribution's.
        outliers: The observations whose distances that distribution rules out, worst first: their
            labels, or else their indices. Data that follow it have any about once in a hundred.
        draws: The simulations that were run.
        volatility_p: The p-value of volatility that does not cluster.
        volatility_autocorrelation: The correlation of consecutive observations' log distances.
        correlation_p: The p-value of no shift between a posterior's `correlation`, which whitens
            the other modes, and the ordinary correlation. It is never below `covariance_p`.
        correlation_shift: The largest such shift, over all modes and pairs of levels.
        relations: The number of linear relations that were found among the cells, beyond those
            of a mode that lacks rank. With fewer complete observations than cells, only the sum
            of all cells is checked.
        noise: The `noise=` that fits better than none, or else None. It is the model's own kind
            if that has one, and otherwise `"constant"` or `"diagonal"`.
    """

    covariance_p: float
    tails_p: float
    independence_p: float
    tail_df: float
    separability: float
    autocorrelation: float
    distances: Data
    outliers: list
    draws: int
    volatility_p: float
    volatility_autocorrelation: float
    correlation_p: float
    correlation_shift: float
    relations: int
    details: Details
    noise: str | None = None

    def __repr__(self) -> str:
        return _in_words(self)

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Draw the observations' distances, the cells' variances and the modes' correlations.

        The distances stand against their distribution, each cell's own variance against the
        model's, and the model's correlations against the ordinary ones.

        Args:
            axes: Three axes to draw on, or two to leave out the correlations. By default the
                three panels make a new figure.

        Returns:
            The axes that were given. Of a new figure, the first two; `axes[0].figure.axes` has
            all three.
        """
        return optional_module("kronmanifold.plot._diagnosis", "plot").diagnosis(self, axes)


def _no_sign(result: Diagnosis, fault: str, p_value: float) -> str:
    can_tell = result.details.most_draws >= _LEAST_DRAWS
    opening = "no sign that" if can_tell else "too few draws to tell whether"
    return f"{opening} {fault} (p = {p_value:.3f})."


def _covariance(result: Diagnosis) -> str:
    details = result.details
    has_noise = result.noise and details.assumes_noise
    lacks_noise = result.noise and not details.assumes_noise
    model = "separable with these structures" if details.is_structured else "separable"
    model += " plus noise" if has_noise else ""
    p_value = f"(p = {result.covariance_p:.3f})"

    low, high = np.quantile(details.variances.own / details.variances.model, [0.05, 0.95])
    cells = f"Most cells' own variances are {low:.2f} to {high:.2f} times the model's."
    if details.constant:
        cells += (
            f" The model gives a variance to what is constant: {some(details.constant, 3)}. Set "
            "that to NaN if it is no measurement."
        )
    value = f"{result.separability:.2f} of 1"
    weight = f"Separability, the exact family's weight on the model, is {value}."
    # Separability weighs the model against the data's own covariance, and is no measure of misfit.
    weight_despite_misfit = weight
    if result.separability >= _HIGH_SEPARABILITY:
        weight_despite_misfit = (
            f"Separability is still {value}, which says only that the exact family can do little "
            "better from these observations."
        )

    if result.covariance_p > LEVEL:
        if not (result.relations or lacks_noise):
            return f"{_no_sign(result, f'it is not {model}', result.covariance_p)} {cells} {weight}"
        cause = "relation" if result.relations else "noise"
        return (
            f"NOT {model}, because of the {cause} below, which the general test misses "
            f"{p_value}. {cells} {weight_despite_misfit}"
        )

    error = max(details.misfit, details.variances.misfit)
    size = f"Beyond sampling noise, its variances are off by about {error:.0%}. {cells}"
    shift = result.correlation_shift if result.correlation_p <= LEVEL else 0
    shift = max(shift, details.noise.shift if lacks_noise else 0)
    if (
        error < _SLIGHT_VARIANCE_ERROR
        and shift < _SLIGHT_CORRELATION_SHIFT
        and not result.relations
    ):
        return f"nearly {model}: the departure is significant {p_value} but slight. {size} {weight}"
    remedy = "Use family='exact' to predict, or for the variance of a sum of cells."
    if details.is_structured:
        remedy += " Compare other choices of structure= with km.select."
    if has_noise:
        remedy += " Compare other kinds of noise= with km.select."
    return f"NOT {model} {p_value}. {size} {weight_despite_misfit} {remedy}"


def _noise(result: Diagnosis) -> str:
    found = result.details.noise
    if found.obstacle:
        return f"not checked. {found.obstacle}"
    if found.kind is None and result.details.assumes_noise:
        return "these data cannot tell the model's from none, so it is judged without. Drop noise=."
    if found.kind is None:
        return "these data cannot tell independent noise from none."
    size = (
        f"It has {100 * found.share:.3g}% of a cell's variance on average, and leaving it out "
        f"moves a correlation by up to {found.shift:.2f}."
    )
    if result.details.assumes_noise:
        return f"the data bear out the model's. {size}"
    return (
        f"a model with NOISE fits better. {size} Use noise={found.kind!r}, and diagnose that "
        "model too, since other departures can pass for noise."
    )


def _correlations(result: Diagnosis) -> str:
    labels = result.details.labels
    shift = result.details.widest_shift
    if result.noise and result.details.assumes_noise:
        return "the model's are the signal's, so they are not compared with the ordinary ones."
    if shift is None:
        return "not checked, as this needs two modes, one of them with correlations."
    if result.correlation_p > LEVEL:
        fault = "whitening the other modes moves them from the ordinary ones"
        verdict = _no_sign(result, fault, result.correlation_p)
        return f"{verdict} With sampling noise, the two differ by up to {shift.size:.2f}."

    p_value = f"(p = {result.correlation_p:.3f})"
    if shift.size < _SLIGHT_CORRELATION_SHIFT:
        return (
            f"whitening the other modes moves them from the ordinary ones {p_value}, but by no "
            f"more than {shift.size:.2f}."
        )
    sentences = [f"the model's, which whiten the other modes, are NOT the ordinary ones {p_value}."]
    for one in sorted(result.details.shifts, key=lambda one: -one.size):
        if one.size >= _SLIGHT_CORRELATION_SHIFT:
            flipped = np.mean(one.whitened * one.ordinary < 0)
            sentences.append(
                f"In {labels.describe(one.mode)}, "
                f"{labels.describe_levels(one.mode, one.worst_levels)} have "
                f"{one.whitened[one.worst]:+.2f} in the model and {one.ordinary[one.worst]:+.2f} "
                f"ordinarily, and {flipped:.0%} of pairs change sign."
            )
    keys = labels.names or range(len(labels.dims))
    others = {key: "identity" for mode, key in enumerate(keys) if mode != shift.mode}
    options = f"structure={others}"
    if shift.is_structured:
        options += " added to its own structure"
    sentences.append(f"For the ordinary ones of {labels.describe(shift.mode)}, fit with {options}.")
    return " ".join(sentences)


def _tails(result: Diagnosis) -> str:
    df = "over 1,000" if result.tail_df > 1000 else f"{result.tail_df:,.1f}"
    size = f"A t law fits with {df} degrees of freedom."
    if result.tails_p > LEVEL:
        return f"{_no_sign(result, 'they are heavier than normal', result.tails_p)} {size}"
    remedy = "Use tails='t'." if result.details.assumes_normal else "The model allows for that."
    return f"HEAVIER than normal (p = {result.tails_p:.3f}). {size} {remedy}"


def _independence(result: Diagnosis) -> str:
    p_value = result.independence_p
    size = f"Their correlation is {result.autocorrelation:+.3f}."
    if p_value > LEVEL:
        return f"{_no_sign(result, 'consecutive observations are related', p_value)} {size}"
    return (
        f"consecutive observations are RELATED (p = {p_value:.3f}). {size} Put a trend or their "
        "groups in design=, or make their order a mode with a structure= such as 'ar1'."
    )


def _volatility(result: Diagnosis) -> str:
    size = f"Consecutive log distances correlate by {result.volatility_autocorrelation:+.2f}."
    if result.volatility_p > LEVEL:
        return f"{_no_sign(result, 'it clusters', result.volatility_p)} {size}"
    return (
        f"it CLUSTERS in runs of high and low variance (p = {result.volatility_p:.3f}). {size} The "
        "fit is an average over them. With tails='t' each observation has its own scale. The "
        "default intervals allow for short runs if the rows are in order."
    )


def _outliers(result: Diagnosis) -> str:
    count = len(result.outliers)
    if not count:
        return "none."
    found = f"{count:,} of {len(result.details.distances.values):,} observations"
    return f"{found}; the worst {MOST_SHOWN} are:" if count > MOST_SHOWN else f"{found}:"


def _in_words(result: Diagnosis) -> str:
    details = result.details
    heading = f"Diagnosis, from {result.draws} simulations"
    if result.draws < details.most_draws:
        heading += " (they stopped once no test could reject)"
    verdicts = [
        ("covariance", _covariance(result)),
        ("noise", _noise(result)),
        ("relations", details.on_relations),
        ("correlations", _correlations(result)),
        ("tails", _tails(result)),
        ("independence", _independence(result)),
        ("volatility", _volatility(result)),
        ("outliers", _outliers(result)),
        *(("", note) for note in details.distances.notes),
    ]
    if details.most_draws < _LEAST_DRAWS:
        shortage = (
            f"TOO FEW: with draws={details.most_draws} no p-value can reach {LEVEL}. "
            f"Use draws={_LEAST_DRAWS} at least, or leave it at its default."
        )
        verdicts.insert(0, ("draws", shortage))
    paragraphs = [
        textwrap.fill(text, 79, initial_indent=name.ljust(_INDENT), subsequent_indent=" " * _INDENT)
        for name, text in verdicts
    ]
    return "\n".join([heading, *paragraphs])
