"""The tables that the command shows first: marginal means, their differences, and term tests."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kronmanifold._data.labels import level_texts
from kronmanifold._results.estimate import Estimate
from kronmanifold._results.fitted import Fitted
from kronmanifold._results.shared_mean import SharedMean

from .tables import Results, Table, file_stem, labelled_rows, measures, shared_coefficients
from .wording import optional

_AVERAGE = "(average)"


def compared_factors(fitted: Fitted) -> dict[str, list[str]]:
    """The factors that the user asks about, each with those that it interacts with.

    They are the covariates whose effect may differ along a mode, as an arm's does along the visits.
    If there are none, they are all the categorical covariates, or else the modes of the formula.
    Covariates of few levels come first, since one of many, such as a site, is seldom the question.
    """
    mean = fitted.mean
    labels = fitted.metadata.labels
    modes = [labels.name(mode) for mode, size in enumerate(labels.dims) if size > 1]
    if not isinstance(mean, SharedMean):
        levels = mean.columns.coding.levels if mean.columns.coding else {}
        by = [name for name in reversed(modes) if labels.index(name) not in mean.pooled]
        sizes = {name: len(own) for name, own in levels.items() if own}
        return dict.fromkeys(sorted(sizes, key=sizes.__getitem__), by)

    def partners(factor: str) -> set[str]:
        terms = [term for term in mean.formula.terms.values() if factor in term]
        return set().union(*terms) - {factor}

    sizes = {name: len(own) for name, own in mean.formula.factors.items() if name not in modes}
    covariates = sorted(sizes, key=sizes.__getitem__)
    # The first mode comes last, since a figure's lines run along the last factor.
    coded_modes = [name for name in reversed(modes) if name in mean.formula.factors]
    varying = [name for name in covariates if partners(name) & set(modes)]
    return {
        name: [other for other in covariates + coded_modes if other in partners(name)]
        for name in varying or covariates or coded_modes[::-1]
    }


def _rows(estimate: Estimate, level: float, averaged: list[str]) -> pd.DataFrame:
    """An estimate's entries, with a column for each of its factors and of the `averaged` ones."""
    value = estimate.value
    levels = {name: [_AVERAGE] for name in averaged}
    levels |= {name: level_texts(value[name].values) for name in value.dims}
    tests = {"p_value": np.ravel(estimate.p_value), "df": np.ravel(estimate.df)}
    columns = measures(estimate, level) | tests | {"method": estimate.method}
    return labelled_rows(levels, {}, columns)


def answer_tables(results: Results) -> Iterator[Table]:
    """Each compared factor's means and differences, or else the coefficients; then the tests."""
    posterior = results.posterior
    for index, (factor, by) in enumerate(results.compared.items()):
        stem = file_stem(index, factor)
        with optional(f"the marginal means of {factor}"):
            means = posterior.marginal_means(factor, by)
            rows = _rows(means, results.level, []).drop(columns=["p_value", "method"])
            note = means.note or ""  # It says where the other variables are held.
            yield Table(f"means-{stem}", f"Marginal means of {factor}", rows, note=note)

            differences = posterior.differences(factor, by)
            rows = _rows(differences, results.level, [])
            if by:  # The average comes first, so that an abridged table has it.
                rows = pd.concat([_rows(posterior.differences(factor), results.level, by), rows])
            reference = level_texts(means.value[factor].values)[0]
            title = f"Differences of {factor} from {reference}"
            yield Table(f"differences-{stem}", title, rows, note=note)
    if not results.compared:
        yield shared_coefficients(results)
    with optional("term-tests.csv"):
        tests = posterior.term_tests().reset_index()
        if len(tests):
            yield Table("term-tests", "Tests of the terms", tests)
