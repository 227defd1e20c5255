"""The data and the bound behind a problem."""

import copy
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from kronmanifold._checks import check_choice, numeric_array
from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.em import Round
from kronmanifold._inference.solving.solve import Rules, attainable, first_bound, needs_em, solve
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pitfalls import warn_if_undersampled
from kronmanifold._model.families import FAMILIES
from kronmanifold._model.families.base import Family
from kronmanifold._model.families.bound import Bound
from kronmanifold._model.model import Model
from kronmanifold._model.scatter.observations import ObservationScatter


def variational_family(name: Any) -> type[Family]:
    if isinstance(name, str) and name in FAMILIES and not FAMILIES[name].is_variational:
        raise ValueError(
            f"The {name} family has nothing to optimise; use km.fit(data, family={name!r})."
        )
    check_choice(name, "family", [key for key in FAMILIES if FAMILIES[key].is_variational])
    return FAMILIES[name]


class Source(NamedTuple):
    """`last_round` is EM's, if the scatter is an expected one. A minibatch has a `share`."""

    data: Dataset
    model: Model
    bound: Bound
    last_round: Round | None = None
    share: float = 1

    @classmethod
    def of(cls, data: Dataset, model: Model) -> Self:
        warn_if_undersampled(data.metadata, model.family.advice)
        if not needs_em(data, model):
            return cls(data, model, first_bound(data, model))
        solution = solve(data, model, rules := Rules(attainable(data, 1e-8)))
        Report(solution.residual, rules.tol).warn_unless_converged(
            "That is of the EM whose last round makes this problem."
        )
        assert solution.last_round is not None
        bound = model.family.bound(model.prior, solution.bound.scatter, solution.bound.pilot)
        return cls(data, model, bound, solution.last_round)

    def minibatch(self, indices: Any) -> Self:
        data, given = self.data, self.data.metadata.count + len(self.data.moments.empty)
        rows = numeric_array(indices, "indices")
        if not len(data.rows) or self.share != 1:
            raise ValueError("Only a problem on all of its observations has minibatches.")
        if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu":
            raise ValueError("indices must list the positions of one or more observations.")
        if rows.min() < 0 or rows.max() >= given:
            raise ValueError(
                f"indices must be from 0 to {given - 1:g}, not {rows.min()} to {rows.max()}."
            )
        weight = given / len(rows)
        rows = np.searchsorted(data.rows, np.sort(rows[np.isin(rows, data.rows)]))
        bound = copy.copy(self.bound)
        bound.elbo(0)  # Its constant may read the whole data's scatter.
        if self.last_round:
            bound.scatter = self.last_round.expectation.of_rows(rows, weight)
        else:
            batch = data.source.subset(rows).restricted(data.metadata.subspace.kept)
            coefficients = data.metadata.subspace.select(data.coefficients)
            residuals = batch.mapped(partial(data.mean.subset(rows).residuals, coefficients)).load()
            blocks, zero = ArrayBlocks(residuals * weight**0.5), np.zeros(batch.dims)
            bound.scatter = ObservationScatter(blocks, zero, data.metadata.statistic_types)
        return self._replace(bound=bound, share=1 / weight)
