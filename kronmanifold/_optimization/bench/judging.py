"""What is known of a contest's runs only once all of them are over."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._optimization.problems.coordinates import Coordinates

from .contests.base import Contest, Covariances, Finish
from .ranking import confirmed, with_excess, with_places
from .trace import Target, Trace, column
from .trail import Trail


class Run(NamedTuple):
    """A trace as it was recorded, with what is needed to finish it."""

    trace: Trace
    coordinates: Coordinates
    trail: Trail

    @property
    def has_begun(self) -> bool:
        """If not, it may have failed in its very coordinates, so they must not be read."""
        return not math.isnan(self.trace.residual[0])

    @property
    def finish(self) -> Finish:
        cost = column(self.trace, "cost")[-1]
        return Finish(self.coordinates, self.trace.point, cost, self.trace.evaluations[-1])


def _with_target(run: Trace, target: Target) -> Trace:
    if target not in ("no unique optimum", "no optimum found"):
        return replace(run, target=target)
    at_tolerance = run.at_tolerance and run.at_tolerance | {"distance": math.nan}
    distance = np.full(len(run.distance), math.nan)
    return replace(run, target=target, distance=distance, at_tolerance=at_tolerance)


def _judged_rivals(
    contest: Contest, runs: Sequence[Run], home: Coordinates, truth: Covariances | None, tol: float
) -> list[Trace]:
    """The finished traces of runs whose optimum is that of the coordinates `home`."""
    traces = [run.trace for run in runs]
    if contest.measures_last:
        ruler = contest.ruler(home, truth)
        traces = [run.trail.measured(run.trace, ruler) for run in runs]
    traces = with_excess(traces, contest.least_cost(home))
    for position, run in enumerate(runs):
        point = run.trace.point
        if run.trace.converged:
            leeway = contest.leeway(run.coordinates, point, tol)
            traces[position] = confirmed(traces[position], tol, leeway)
        # A distance to the truth keeps its meaning among several optima.
        if traces[position].converged and truth is None:
            contest.note_optimum(home, point)
    target = contest.target(home, truth)
    return [_with_target(trace, target) for trace in with_places(traces)]


def judged(
    contest: Contest, runs: Sequence[Run], truth: Covariances | None, tol: float
) -> list[Trace]:
    """The finished traces, in their order. Runs are rivals if they have the same optimum."""
    finishes = [run.finish for run in runs if run.has_begun]
    if not finishes:
        return with_places(with_excess([run.trace for run in runs], math.nan))
    contest.conclude(finishes)
    begun = [finish.coordinates for finish in finishes]
    homes = [run.coordinates if run.coordinates in begun else begun[0] for run in runs]
    variants: dict[Hashable, list[int]] = {}
    for position, coordinates in enumerate(homes):
        variants.setdefault(contest.variant(coordinates), []).append(position)
    traces: dict[int, Trace] = {}
    for variant, positions in enumerate(variants.values()):
        rivals = [runs[position] for position in positions]
        finished = _judged_rivals(contest, rivals, homes[positions[0]], truth, tol)
        for position, trace in zip(positions, finished, strict=True):
            traces[position] = replace(trace, variant=variant)
    return [traces[position] for position in range(len(runs))]
