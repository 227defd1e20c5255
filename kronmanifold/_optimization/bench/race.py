"""The runs of `compare`: each optimizer in each geometry, from a common start, in each repeat."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._optimization.optimizers.flip_flop import FlipFlop
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._optimization.problems.coordinates import Coordinates, FixedScalesError
from kronmanifold._warnings import SkippedWarning, warn

from .comparison import Comparison
from .contests.base import Contest, Covariances, Matrices, OtherMetricError, Start
from .judging import Run, judged
from .recording import Labels, Limits, Recorder, failed_trace
from .seeding import global_seed
from .trace import Trace
from .trail import Trail


class Geometry(NamedTuple):
    """Coordinates, with the labels that their metric and their scales have in the results."""

    metric: str
    scales: str
    coordinates: Coordinates


def geometries(metrics: Mapping[str, Any], df: str, scales: Sequence[str]) -> list[Geometry]:
    """Each metric with each treatment of the scales, once, and checked."""
    by_labels = {}
    for treatment, label in itertools.product(scales, metrics):
        coordinates = Coordinates(metrics[label], df, treatment)
        coordinates.check()
        by_labels[label, treatment] = Geometry(label, treatment, coordinates)
    return list(by_labels.values())


@dataclass
class Race:
    """What the caller asked of every contest, and the traces so far.

    Attributes:
        optimizers: By label, or None for each contest's defaults.
        metrics: Likewise.
        df: The treatment of the degrees of freedom.
        scales: The treatments of the scales, each of which runs under each metric.
        seeds: For each repeat, the seed of NumPy's global generator, or None to leave it alone.
        limits: Where a run ends.
        start: The caller's start, if any.
        truth: The caller's covariance to measure distances to, if any.
    """

    optimizers: Mapping[str, str | Optimizer] | None
    metrics: Mapping[str, object] | None
    df: str
    scales: Sequence[str]
    seeds: Sequence[int | None]
    limits: Limits
    start: AnyPoint
    truth: Matrices | None
    _traces: list[Trace] = field(default_factory=list, init=False)
    # The reason for each skip, by its warning, so that a warning is given once.
    _skipped: dict[str, ValueError] = field(default_factory=dict, init=False)
    _cautions: list[tuple[str, Warning]] = field(default_factory=list, init=False)

    def run(self, problem: str, contest: Contest) -> None:
        """Make every run on one contest of the named problem."""
        truth = None if self.truth is None else contest.given_truth(self.truth)
        metrics = self.metrics or contest.default_metrics
        runs: list[Run] = []
        for repeat in range(len(self.seeds)):
            with self._seeded(repeat):
                start = self._common_start(contest)
            for geometry in geometries(metrics, self.df, self.scales):
                runs.extend(self._run_optimizers(problem, contest, repeat, geometry, start, truth))
        self._traces.extend(judged(contest, runs, truth, self.limits.tol))
        self._cautions.extend((problem, caution) for caution in contest.cautions())

    def result(self) -> Comparison:
        """The traces. What was skipped is a warning, or an error if nothing else ran."""
        for message, reason in self._skipped.items():
            if not self._traces:
                raise reason
            warn(message, SkippedWarning)
        is_suite = len({run.problem for run in self._traces}) > 1
        for problem, caution in self._cautions:
            warn(f"{problem}: {caution}" if is_suite else str(caution), type(caution))
        return Comparison(self._traces)

    def _seeded(self, repeat: int) -> AbstractContextManager[None]:
        seed = self.seeds[repeat]
        return nullcontext() if seed is None else global_seed(seed)

    def _common_start(self, contest: Contest) -> Start:
        if self.start is not None:
            return contest.given_start(self.start)
        return contest.random_start() if len(self.seeds) > 1 else contest.default_start()

    def _run_optimizers(
        self,
        problem: str,
        contest: Contest,
        repeat: int,
        geometry: Geometry,
        start: Start,
        truth: Covariances | None,
    ) -> Iterator[Run]:
        """Run each from one start and one seed, unless the geometry cannot hold the cost."""
        optimizers = self.optimizers or {name: name for name in contest.default_optimizers}
        for label, optimizer in optimizers.items():
            labels = Labels(
                problem=problem,
                repeat=repeat,
                family=contest.family,
                metric=geometry.metric,
                scales=geometry.scales,
                optimizer=label,
                budget=self.limits.budget,
                uses_metric=not (optimizer == "flip-flop" or isinstance(optimizer, FlipFlop)),
                is_last_round=contest.is_last_round,
            )
            try:
                with self._seeded(repeat):
                    recorder = Recorder(
                        optimizer, contest, geometry.coordinates, start, truth, self.limits
                    )
                    run = Run(recorder.record(labels), geometry.coordinates, recorder.trail)
            except (FixedScalesError, OtherMetricError) as error:
                message = f"Skipping {contest.family} under the {geometry.metric} metric. {error}"
                self._skipped[message] = error
                return
            except Exception as error:  # A metric may be anyone's code too.
                trace = failed_trace(labels, error, rows=[], point=[])
                run = Run(trace, geometry.coordinates, Trail())
            yield run
