"""A contrast that is given by names, as weights on the design's columns.

Two kinds of name are no column, and are answered all the same, because programs use them: a
factor's reference level, and the bare name of a factor whose two levels are numbers. They belong to
the *plain coding*, which knows no declared types: numbers are slopes, and text is compared with its
alphabetically first level. A contrast that holds such a name is read wholly in that coding.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from kronmanifold._data.covariate import number_in
from kronmanifold._data.covariate_table import numbered_names
from kronmanifold._data.design import INTERCEPT, Coding, indicator_name
from kronmanifold._data.labels import some
from kronmanifold._warnings import LabelWarning, warn


def weights_by_name(given: Mapping[str, float], coding: Coding | None) -> list[float]:
    """A weight for each column of the design."""
    coding = coding or Coding({})
    names = coding.names
    weights = {_unnumbered(name, coding): weight for name, weight in given.items()}
    if not set(weights) <= set(names):
        others = [name for name in weights if name not in names]
        weights = _from_plain_coding(weights, coding)
        warn(
            f"{others[0]!r} is no column of the design, so the whole contrast is read as if no "
            "factor were declared: against each one's alphabetically first level, and with two "
            f"numbers as a slope. The columns are {some(list(map(repr, names)), 20)}.",
            LabelWarning,
        )
    return [weights.get(name, 0) for name in names]


def _unnumbered(name: str, coding: Coding) -> str:
    """The name with a covariate's own in place of its number, as "arm[b]" for "x0[b]"."""
    if not coding.numbered or name in coding.names:
        return name
    covariate, bracket, level = str(name).partition("[")
    if covariate in coding.levels:
        return name
    own_names = dict(zip(numbered_names(len(coding.levels)), coding.levels, strict=True))
    return own_names.get(covariate, covariate) + bracket + level


def _from_plain_coding(given: Mapping[str, float], coding: Coding) -> dict[str, float]:
    """The same contrast, as weights on each level's difference from its factor's reference."""
    factors = {name: levels for name, levels in coding.levels.items() if levels is not None}
    _check_names(given, coding, factors)
    intercepts = [INTERCEPT] if coding.adds_intercept else coding.own_intercept
    on_intercept = sum(given.get(name, 0) for name in intercepts)
    weights = defaultdict(float, given)
    for factor, levels in factors.items():
        indicators = [indicator_name(factor, level) for level in levels]
        if factor in given:
            # The line through the two levels' means has its intercept where the number is zero.
            first, second = _two_numbers(factor, levels)
            weights[indicators[1]] += (given[factor] - on_intercept * first) / (second - first)
        elif indicators[0] in given or not _are_numbers(levels):
            # The intercept is at the alphabetically first level, and the others are against it.
            on_levels = sum(given.get(name, 0) for name in indicators)
            weights[indicator_name(factor, min(levels))] += on_intercept - on_levels
    return weights


def _check_names(
    given: Mapping[str, float], coding: Coding, factors: Mapping[str, Sequence[str]]
) -> None:
    columns = coding.names
    references = {indicator_name(name, levels[0]): levels for name, levels in factors.items()}
    for name in given:
        if name in columns or name in factors:
            continue
        levels = references.get(name)
        if levels is not None and levels[0] != min(levels):
            continue
        reason = "" if levels is None else ": that is the reference level"
        raise ValueError(
            f"The design has no column {name!r}{reason}. It has "
            f"{some(list(map(repr, columns)), 20)}."
        )


def _are_numbers(levels: Sequence[str]) -> bool:
    return all(number_in(level) is not None for level in levels)


def _two_numbers(factor: str, levels: Sequence[str]) -> list[float]:
    """The numbers that a factor's levels spell, if they are two and so have one slope."""
    numbers = [number for number in map(number_in, levels) if number is not None]
    if len(levels) == len(set(numbers)) == 2:
        return numbers
    indicators = [repr(indicator_name(factor, level)) for level in levels[1:]]
    raise ValueError(
        f"The design has no column {factor!r}: it is a factor, whose levels are compared with "
        f"{levels[0]!r}. Ask for {some(indicators, 20)} or, for one slope, fit it as numbers."
    )
