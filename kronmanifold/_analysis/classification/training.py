"""Fitting a rule to all the examples, and to folds of them for its temperature."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._analysis.fitting.fit import posterior_at
from kronmanifold._inference.posterior.assembly import for_prediction
from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._inference.solving.solution import Settings
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.model import Model
from kronmanifold._model.tails.normal import NORMAL
from kronmanifold._types import Array
from kronmanifold._warnings import SkippedWarning, warn, withheld

from .calibration import fitted_temperature
from .examples import Examples
from .fallback import with_tails_that_fit
from .rule import Rule

# The fold of an observation that is never left out.
_NO_FOLD = -1


class Trained(NamedTuple):
    """The fit, the shrunk means of shape `(K, *dims)`, and the temperature."""

    posterior: Posterior
    means: Array
    temperature: float


def fold_numbers(examples: Examples, folds: int) -> Array:
    """The fold of each observation: each class is cut into runs of consecutive ones.

    Runs keep most neighbours together, which matters where they overlap or drift. An observation
    is in no fold if it has no cell, or is the only one of its class.
    """
    numbers = np.full(len(examples.codes), _NO_FOLD)
    has_cells = examples.observed_cells > 0
    for code in np.flatnonzero(examples.counts > 1):
        members = np.flatnonzero(has_cells & (examples.codes == code))
        numbers[members] = np.arange(len(members)) * folds // len(members)
    return numbers


def _whole_fit(examples: Examples, settings: Settings, model: Model) -> Fitted:
    model = replace(model, design=examples.design)
    dataset = from_observations(examples.data, model)
    posterior = posterior_at(dataset, model, settings, intervals="model", progress=None)
    return posterior.fitted.without_data()


def _refit(examples: Examples, settings: Settings, model: Model) -> Fitted:
    """Enough for a rule, without the cost of standard errors."""
    model = replace(model, design=examples.design)
    dataset = from_observations(examples.data, model)
    return for_prediction(solve(dataset, model, settings))


def _temperature(
    whole: Rule, examples: Examples, model: Model, settings: Settings, folds: int
) -> float:
    """Each fold is scored by a rule whose covariance, means and shrinkage come from the others."""
    numbers = fold_numbers(examples, folds)
    log_likelihoods = []
    codes = []
    failures = []
    for number in np.setdiff1d(numbers, [_NO_FOLD]):
        is_left_out = numbers == number
        others = examples.at(np.flatnonzero(~is_left_out))
        try:
            with withheld():  # The fit to all the examples has said what there is to say.
                fitted = with_tails_that_fit(partial(_refit, others, settings), model)
                rule = Rule.of(fitted, others)
                log_likelihoods.append(rule.log_likelihoods(examples.values[is_left_out]))
        except ValueError as failure:
            failures.append(failure)
        else:
            codes.append(examples.codes[is_left_out])
    if failures:
        outcome = "are calibrated on the other folds alone" if codes else "are not calibrated"
        warn(
            f"{len(failures)} of the {len(failures) + len(codes)} refits that leave out a fold "
            f"failed, so the probabilities {outcome}. Give more observations, or raise folds=. "
            f"The first failure was: {failures[0]}",
            SkippedWarning,
        )
    if not codes:
        return 1.0
    shares = examples.counts / examples.counts.sum()
    return fitted_temperature(
        np.concatenate(log_likelihoods), np.concatenate(codes), shares, whole.least_separation()
    )


def train(examples: Examples, model: Model, settings: Settings, folds: int | None) -> Trained:
    """Fit `model` with the classes as its design. With no `folds`, the temperature is 1."""
    with serial_blas():
        fitted = with_tails_that_fit(partial(_whole_fit, examples, settings), model)
        rule = Rule.of(fitted, examples)
        if not fitted.distribution.tails.has_weights:
            model = replace(model, tails=NORMAL)  # The refits must follow a fit that fell back.
        temperature = 1.0
        if folds is not None:
            temperature = _temperature(rule, examples, model, settings, folds)
    return Trained(Posterior(fitted), rule.means, temperature)
