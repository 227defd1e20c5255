"""From the separable solution of a dataset to the one with noise."""

import copy
from dataclasses import replace

from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.joint import JointBound
from kronmanifold._model.model import Model
from kronmanifold._model.noise.bound import NoisyBound
from kronmanifold._model.noise.evidence import is_detected
from kronmanifold._model.noise.kinds import PROPORTIONAL, SIMPLEST

from .loop import Status, iterate
from .quasi_newton import Iterate, QuasiNewton, QuasiNewtonRounds
from .solution import Maximiser, Settings, Solution, Step

# The common basis takes a singular value decomposition of each mode's dense matrix.
_MOST_LEVELS = 4096
# A fit that serves only to detect noise need not be precise.
_TEST_SETTINGS = Settings(tol=1e-4, max_iterations=100)
# Each stage on the way to the maximum likelihood has this share of the last one's penalty.
_EASING = 0.03
# A stage ends at a residual of this share of its penalty's weight beside the data's.
_STAGE_ACCURACY = 0.3


def check_noise(metadata: Metadata, model: Model) -> None:
    """Refuse what cannot have the model's noise."""
    assert model.noise is not None
    name = f"noise={model.noise.name!r}"
    if not model.family.takes_noise:
        raise ValueError(
            f"The {model.family.name} family assumes that the covariance is separable, so it does "
            f"not take {name}. Use family='joint'."
        )
    subspace = metadata.subspace
    for mode, rank in enumerate(subspace.ranks):
        described = metadata.labels.describe(mode)
        if rank > _MOST_LEVELS:
            raise ValueError(
                f"{name} needs the dense matrix of each mode, which may have {_MOST_LEVELS:,} "
                f"levels at most, and {described} has {rank:,}."
            )
        if subspace.has_relation(mode) and not model.noise.is_correlated:
            raise ValueError(
                f"The levels of {described} obey a linear relation, as after an average reference, "
                f"so they cannot have independent noise as {name} says. Use noise='separable', or "
                f"drop {metadata.labels.describe_levels(mode, subspace.dropped(mode))}."
            )


def noisy_start(separable: Solution, model: Model) -> Solution:
    """The bound with the model's noise, on the same scatter, at its own start."""
    assert isinstance(separable.bound, JointBound) and model.noise is not None
    bound = NoisyBound(separable.bound, separable.estimate, model.noise)
    return Solution(
        model=model,
        expectation=separable.expectation,
        bound=bound,
        factors=bound.start,
        separable=separable,
    )


def on_fixed_bound(start: Solution, settings: Settings) -> Solution:
    """Maximise a solution's own bound, with the mean and the tails as they are."""
    return _by_stages(_without_e_steps, start, settings)


def _without_e_steps(start: Solution, settings: Settings) -> Solution:
    assert isinstance(start.bound, NoisyBound)
    return _run(QuasiNewton(start.bound, start.expectation), start, settings)


def _by_stages(maximise: Maximiser, start: Solution, settings: Settings) -> Solution:
    """Reach the optimum of a bound that has no penalty through ever weaker penalties.

    That optimum often has a singular factor. One that comes near to that too soon can then hardly
    turn, so the penalty serves as the barrier of an interior-point method.
    """
    bound = start.bound
    assert isinstance(bound, NoisyBound)
    if bound.strength:
        return maximise(start, settings)
    solution = start
    earlier: list[Step] = []

    def advanced(stage: NoisyBound, tol: float) -> Solution:
        remaining = settings.max_iterations - len(earlier)
        own = settings._replace(tol=tol, max_iterations=remaining)
        return maximise(replace(solution, bound=stage), own)

    stage = bound.penalised(1.0)
    while stage.penalty_share > settings.tol * _EASING:
        solution = advanced(stage, max(_STAGE_ACCURACY * stage.penalty_share, settings.tol))
        earlier += solution.history[:-1]  # The next stage judges its last point again.
        stage = stage.penalised(stage.strength * _EASING)
    solution = advanced(bound, settings.tol)
    steps = enumerate([*earlier, *solution.history])
    return replace(solution, history=[step._replace(iteration=count) for count, step in steps])


def _with_e_steps(start: Solution, settings: Settings) -> Solution:
    """Fit the mean and the tails too. The bound that it ends with is on the last scatter."""
    assert isinstance(start.bound, NoisyBound)
    rounds = QuasiNewtonRounds(start.bound, start.expectation, start.model.tails)
    if settings.may_loosen:
        settings = settings._replace(tol=max(settings.tol, rounds.likelihood.least_tolerance))
    solution = _run(rounds, start, settings)
    bound = copy.copy(start.bound)
    bound.scatter = solution.e_step.scatter
    return replace(solution, bound=bound)


def _run(iteration: QuasiNewton, start: Solution, settings: Settings) -> Solution:
    bound = start.bound
    tol = settings.tol
    history: list[Step] = []

    def record(state: Iterate) -> None:
        evaluation = state.evaluation
        is_plain = state.expectation.is_plain
        elbo = bound.elbo(evaluation.cost - evaluation.penalty) if is_plain else None
        history.append(Step(len(history), elbo, state.residual))
        settings.tick(f"residual {state.residual:.1e}")

    first = iteration.start(start.factors)
    last, status, _ = iterate(iteration, first, tol, settings.max_iterations, record)
    return replace(
        start,
        expectation=last.expectation,
        factors=last.evaluation.factors,
        tol=tol,
        history=history,
        status=status,
    )


def _maximised(start: Solution, settings: Settings) -> Solution:
    """An outside optimizer maximises the bound on the data's scatter, or on the last E-step's."""
    if start.expectation.is_plain:
        return (settings.optimizer or on_fixed_bound)(start, settings)
    solution = _by_stages(_with_e_steps, start, settings)
    if settings.optimizer is None or solution.status is not Status.CONVERGED:
        return solution
    final = settings.optimizer(solution, settings._replace(tol=solution.tol))
    last = solution.history[-1]._replace(residual=max(solution.residual, final.residual))
    return replace(final, history=[*solution.history[:-1], last])


def add_noise(
    separable: Solution, model: Model, settings: Settings, near: Solution | None
) -> Solution:
    """The solution with noise or, if the data cannot tell the noise from none, the separable one.

    A refit `near` another solution keeps the noise that that one has.
    """
    start = noisy_start(separable, model)
    bound = start.bound
    assert isinstance(bound, NoisyBound)
    if near:
        start = replace(start, factors=bound.point_of(near.estimate))
    solution = _maximised(start, settings)
    may_drop = bound.has_prior and settings.may_drop_noise and near is None
    if not may_drop or solution.residual > solution.tol:
        return solution
    if has_detected_noise(solution) or _has_proportional_noise(separable, model):
        return replace(solution, is_noise_detected=True)
    return replace(separable, undetected_noise=model.noise)


def _has_proportional_noise(separable: Solution, model: Model) -> bool:
    """A test on the scale of the noise alone is far more powerful than one on all its factors."""
    if model.noise is SIMPLEST:  # Its own test is on one parameter.
        return False
    start = noisy_start(separable, replace(model, noise=PROPORTIONAL))
    solution = _maximised(start, _TEST_SETTINGS)
    return solution.residual <= solution.tol and has_detected_noise(solution)


def has_detected_noise(solution: Solution) -> bool:
    """Whether the noise of a converged fit gains more than it would by chance."""
    assert isinstance(solution.bound, NoisyBound)
    return is_detected(solution.bound, solution.factors)
