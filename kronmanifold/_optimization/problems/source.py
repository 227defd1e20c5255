"""The bound behind a problem, and the observations of its minibatches."""

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import check_choice, numeric_array
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import (
    needs_em,
    plain_start,
    solve,
    under_own_bound,
    without_noise,
)
from kronmanifold._inference.solving.with_noise import noisy_start
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pitfalls import warn_if_undersampled
from kronmanifold._model.families import FAMILIES
from kronmanifold._model.families.base import Family
from kronmanifold._model.model import Model
from kronmanifold._types import Array


def variational_family(name: str) -> type[Family]:
    if isinstance(name, str) and name in FAMILIES and not FAMILIES[name].is_variational:
        raise ValueError(
            f"The {name} family has nothing to optimise; use km.fit(data, family={name!r})."
        )
    check_choice(name, "family", [key for key in FAMILIES if FAMILIES[key].is_variational])
    return FAMILIES[name]


def source_of(data: Dataset, model: Model) -> Solution:
    """The bound that a problem maximises: on the data's scatter, or on that of EM's last round."""
    warn_if_undersampled(data.metadata, model.advice)
    settings = Settings(may_loosen=True, may_drop_noise=False)
    if not needs_em(data, model) and model.noise:
        return noisy_start(without_noise(data, model, settings), model)
    if not needs_em(data, model):
        return plain_start(data, model, settings)
    solution = solve(data, model, settings)
    Report.of(solution).warn_unless_converged(
        "That is of the EM whose last round makes this problem."
    )
    return solution if model.noise else under_own_bound(solution)


def batch_rows(data: Dataset, indices: ArrayLike) -> tuple[Array, float]:
    """A minibatch's rows among the observations that have any cell, and its share of them all."""
    positions = numeric_array(indices, "indices")
    if positions.ndim != 1 or not positions.size or positions.dtype.kind not in "iu":
        raise ValueError("indices must list the positions of one or more observations.")
    if positions.min() < 0 or positions.max() >= data.given_count:
        raise ValueError(
            f"indices must be from 0 to {data.given_count - 1}, not {positions.min()} to "
            f"{positions.max()}."
        )
    with_cells = np.sort(positions[np.isin(positions, data.rows)])
    return np.searchsorted(data.rows, with_cells), len(positions) / data.given_count
