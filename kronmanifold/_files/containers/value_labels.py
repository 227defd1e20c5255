"""The names that SPSS and Stata give to the codes of a variable."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from kronmanifold._data.request import folded

# The key in a table's `attrs` of a dict from each labelled column to its `{code: label}`.
VALUE_LABELS = "value_labels"


def as_factor(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """A factor in the order of the codes, if each has a label of its own; else the codes.

    A scale with labels at its ends alone, or an age with a label for "refused", is no factor.
    """
    used = sorted(codes.dropna().unique())
    levels = [labels[code] for code in used if code in labels]
    if not used or len(set(levels)) < len(used):
        return codes
    return codes.map(labels).astype(pd.CategoricalDtype(levels))


def with_labelled_factors(frame: pd.DataFrame, covariates: Sequence[Any]) -> pd.DataFrame:
    """The table with its labelled covariates as factors. Values and keys keep their codes."""
    wanted = {folded(name) for name in covariates}
    factors = {
        name: as_factor(frame[name], labels)
        for name, labels in frame.attrs.get(VALUE_LABELS, {}).items()
        if folded(name) in wanted
    }
    return frame.assign(**factors) if factors else frame
