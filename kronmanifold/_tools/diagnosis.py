"""The result of `diagnose`, and its verdicts in words."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import optional_module
from kronmanifold._data.labels import Labels, some
from kronmanifold._results.summary import NEARLY_SEPARABLE
from kronmanifold._text import WIDTH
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
_INDENT = 14


class Details(NamedTuple):
    """The findings behind the verdicts and the figure.

    Attributes:
        labels: The data's labels.
        is_structured: Whether any mode has a structure.
        assumes_separable: Whether the model in question has a family that needs that.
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
        clusters: The number of clusters, or 0 if the observations were taken to be independent.
        plain_autocorrelation: The lag-1 correlation of the standardised residuals.
        options: The model in question, as the arguments that would be typed for it.
    """

    labels: Labels
    is_structured: bool
    assumes_separable: bool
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
    clusters: int
    plain_autocorrelation: float
    options: Mapping[str, str]

    @property
    def widest_shift(self) -> CorrelationShift | None:
        return max(self.shifts, key=lambda shift: shift.size, default=None)


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`. It prints the faults that were found, and one call to make next.

    A p-value of 0.05 or less rejects its assumption. With clusters, the p-values and the
    autocorrelations are of one random observation from each.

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


class _Verdict(NamedTuple):
    """The words on one assumption, which are none if it plainly holds."""

    text: str = ""
    is_fault: bool = False


def _p_text(p_value: float) -> str:
    return f"(p = {p_value:.3f})"


def _lacks_noise(result: Diagnosis) -> bool:
    return result.noise is not None and not result.details.assumes_noise


def _independence(result: Diagnosis) -> _Verdict:
    if result.independence_p > LEVEL:
        return _Verdict()
    details = result.details
    units = "clusters" if details.clusters else "observations"
    meaning = "each one's person or session, or a number k for runs of k consecutive ones"
    if details.clusters:
        meaning = "larger clusters, unless the cause is a trend that the mean lacks"
    text = (
        f"consecutive {units} are RELATED {_p_text(result.independence_p)}, which can set off the "
        f"other tests. They correlate by {details.plain_autocorrelation:+.2f}, and by "
        f"{result.autocorrelation:+.2f} once whitened. As cluster=, give {meaning}."
    )
    return _Verdict(text, is_fault=True)


def _relations(result: Diagnosis) -> _Verdict:
    words = result.details.on_relations
    if result.relations:
        return _Verdict(words, is_fault=True)
    return _Verdict(words and f"not checked. {words}")


def _covariance(result: Diagnosis) -> _Verdict:
    details = result.details
    model = "separable with these structures" if details.is_structured else "separable"
    model += " plus noise" if result.noise and details.assumes_noise else ""
    p_value = _p_text(result.covariance_p)
    error = max(details.misfit, details.variances.misfit)
    size = f"Beyond sampling noise, its variances are off by about {error:.0%}."
    if result.covariance_p > LEVEL:
        if not (result.relations or _lacks_noise(result)):
            if details.clusters and error >= _SLIGHT_VARIANCE_ERROR:
                text = (
                    f"in DOUBT: the test does not reject {p_value}, but over all the "
                    f"observations the model's variances are off by about {error:.0%}."
                )
                return _Verdict(text)
            return _Verdict()
        cause = "relation" if result.relations else "noise"
        text = f"NOT {model}, because of the {cause}, which the general test misses {p_value}."
        return _Verdict(text, is_fault=True)

    shift = result.correlation_shift if result.correlation_p <= LEVEL else 0
    shift = max(shift, details.noise.shift if _lacks_noise(result) else 0)
    is_slight = error < _SLIGHT_VARIANCE_ERROR and shift < _SLIGHT_CORRELATION_SHIFT
    if is_slight and not result.relations:
        return _Verdict(
            f"nearly {model}: the departure is significant {p_value} but slight. {size}"
        )
    if not (details.assumes_separable or result.relations):
        return _Verdict(f"not {model}, as the exact family allows {p_value}. {size}")
    low, high = np.quantile(details.variances.own / details.variances.model, [0.05, 0.95])
    cells = f"Most cells' own are {low:.2f} to {high:.2f} times the model's."
    return _Verdict(f"NOT {model} {p_value}. {size} {cells}", is_fault=True)


def _noise(result: Diagnosis) -> _Verdict:
    found = result.details.noise
    if found.obstacle:
        return _Verdict(f"not checked. {found.obstacle}")
    if found.kind is None and result.details.assumes_noise:
        return _Verdict("these data cannot tell the model's from none, so it is judged without.")
    if not _lacks_noise(result):
        return _Verdict()
    text = (
        f"a model with NOISE fits better. It has {100 * found.share:.3g}% of a cell's variance on "
        f"average, and leaving it out moves a correlation by up to {found.shift:.2f}. Other faults "
        "can pass for noise."
    )
    return _Verdict(text, is_fault=True)


def _correlations(result: Diagnosis) -> _Verdict:
    labels = result.details.labels
    shift = result.details.widest_shift
    if shift is None:
        return _Verdict()
    p_value = _p_text(result.correlation_p)
    if result.correlation_p > LEVEL:
        if not result.details.clusters or shift.size < _SLIGHT_CORRELATION_SHIFT:
            return _Verdict()
        return _Verdict(
            f"in DOUBT: the test does not reject {p_value}, but over all the observations the "
            f"model's are up to {shift.size:.2f} from the ordinary ones."
        )
    if shift.size < _SLIGHT_CORRELATION_SHIFT:
        return _Verdict(f"nearly the ordinary ones: within {shift.size:.2f} {p_value}.")
    flipped = np.mean(shift.whitened * shift.ordinary < 0)
    text = (
        f"the model's, which whiten the other modes, are NOT the ordinary ones {p_value}. In "
        f"{labels.describe(shift.mode)}, {labels.describe_levels(shift.mode, shift.worst_levels)} "
        f"have {shift.whitened[shift.worst]:+.2f} in the model and "
        f"{shift.ordinary[shift.worst]:+.2f} ordinarily"
    )
    text += f", and {flipped:.0%} of pairs change sign." if flipped else "."
    text += " For the ordinary ones, give the other modes the structure 'identity'."
    return _Verdict(text, is_fault=True)


def _tails(result: Diagnosis) -> _Verdict:
    if result.tails_p > LEVEL:
        return _Verdict()
    df = "over 1,000" if result.tail_df > 1000 else f"{result.tail_df:,.1f}"
    size = f"{_p_text(result.tails_p)}. A t law fits with {df} degrees of freedom."
    if result.details.assumes_normal:
        return _Verdict(f"HEAVIER than normal {size}", is_fault=True)
    return _Verdict(f"heavier than normal, as the model allows {size}")


def _volatility(result: Diagnosis) -> _Verdict:
    if result.volatility_p > LEVEL:
        return _Verdict()
    text = (
        f"the variance comes in RUNS of high and low {_p_text(result.volatility_p)}, and a fit "
        f"averages them. Consecutive log distances correlate by "
        f"{result.volatility_autocorrelation:+.2f}."
    )
    return _Verdict(text, is_fault=True)


def _outliers(result: Diagnosis) -> _Verdict:
    count = len(result.outliers)
    if not count:
        return _Verdict()
    distances = result.details.distances
    found = f"{count:,} of {len(distances.values):,} observations"
    found += f"; the worst {MOST_SHOWN} are:" if count > MOST_SHOWN else ":"
    return _Verdict("\n".join([found, *distances.notes]), is_fault=True)


def _verdicts(result: Diagnosis) -> dict[str, _Verdict]:
    """The verdict on each assumption. A fault comes before those that it can cause."""
    details = result.details
    verdicts = {
        "independence": _independence(result),
        "relations": _relations(result),
        "noise": _noise(result),
        "covariance": _covariance(result),
        "correlations": _correlations(result),
        "tails": _tails(result),
        "volatility": _volatility(result),
        "outliers": _outliers(result),
    }
    if not details.shifts:
        del verdicts["correlations"]
    if details.constant:
        text = (
            f"the model gives a variance to what is constant: {some(details.constant, 3)}. Set "
            "that to NaN if it is no measurement."
        )
        verdicts["cells"] = _Verdict(text)
    return verdicts


def _faults(verdicts: dict[str, _Verdict]) -> list[str]:
    return [topic for topic, verdict in verdicts.items() if verdict.is_fault]


def next_call(result: Diagnosis) -> tuple[str, dict[str, str]]:
    """The function and the typed options that answer the faults.

    It is `fit`, or `diagnose` again if this diagnosis cannot be trusted.
    """
    faults = _faults(_verdicts(result))
    details = result.details
    options = dict(details.options)
    function = "diagnose"
    if "independence" in faults:
        options["cluster"] = "..."
    elif details.most_draws >= _LEAST_DRAWS and "relations" not in faults:
        function = "fit"
        if "noise" in faults:
            options["noise"] = repr(result.noise)
            if details.assumes_separable:
                options.pop("family", None)  # Mean-field takes no noise.
        is_rejected = "covariance" in faults and result.covariance_p <= LEVEL
        # With clusters the test is too weak to overrule the summary of a fit.
        if is_rejected or (details.clusters and result.separability < NEARLY_SEPARABLE):
            options["family"] = "'exact'"
        if result.noise is None:
            options.pop("noise", None)
        if details.assumes_normal and {"tails", "volatility", "outliers"} & set(faults):
            options["tails"] = "'t'"
    return function, options


def findings(result: Diagnosis) -> str:
    """The answer, a paragraph on each fault and each caveat, and the checks that passed."""
    details = result.details
    verdicts = _verdicts(result)
    faults = _faults(verdicts)
    passed = [topic for topic, verdict in verdicts.items() if not verdict.text]
    answer = f"The model FAILS in: {', '.join(faults)}." if faults else "No sign of a fault."
    if details.clusters:
        answer = answer if faults else "No test rejects the model."
        answer += (
            f" The tests use one observation from each of {details.clusters:,} clusters, so they "
            "can miss a fault."
        )
    if details.most_draws < _LEAST_DRAWS:
        answer = (
            f"TOO FEW draws for any p-value to reach {LEVEL}. Use draws={_LEAST_DRAWS} or more."
        )
        passed = [topic for topic in passed if topic in ("relations", "noise", "outliers")]

    ordered = sorted(verdicts.items(), key=lambda item: not item[1].is_fault)
    paragraphs = [(topic, verdict.text) for topic, verdict in ordered]
    paragraphs.append(("not rejected" if details.clusters else "passed", ", ".join(passed)))
    lines = textwrap.wrap(answer, WIDTH)
    margin = " " * _INDENT
    for topic, text in paragraphs:
        for index, part in enumerate(text.splitlines()):
            start = margin if index else topic.ljust(_INDENT)
            lines += textwrap.wrap(part, WIDTH, initial_indent=start, subsequent_indent=margin)
    return "\n".join(lines)


def _in_words(result: Diagnosis) -> str:
    function, options = next_call(result)
    arguments = ["data", *(f"{name}={value}" for name, value in options.items())]
    call = f"km.{function}({', '.join(arguments)})"
    if result.relations:
        call += "  # once the relations are removed"
    return f"{findings(result)}\n{'next'.ljust(_INDENT)}{call}"
