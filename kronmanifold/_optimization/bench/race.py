"""The runs of `compare`: each optimizer in each geometry, from a common start, in each repeat."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._inference.solving.solution import Settings
from kronmanifold._matrices.factors.base import Factors, unit_determinants
from kronmanifold._optimization.problems.coordinates import Coordinates, FixedScalesError
from kronmanifold._warnings import SkippedWarning, warn

from .comparison import Comparison, Trace
from .contests import Contest, Matrices, has_free_scales
from .recording import Labels, Recorder, failed_trace
from .seeding import global_seed


class Geometry(NamedTuple):
    """Coordinates, with the labels that their metric and their scales have in the results."""

    metric: str
    scales: str
    coordinates: Coordinates


@dataclass
class Race:
    """What the caller asked of every contest, and the traces so far.

    Attributes:
        optimizers: By label, or None for each contest's defaults.
        geometries: Those in which each optimizer runs.
        seeds: For each repeat, the seed of NumPy's global generator, or None to leave it alone.
        settings: The tolerance, and the limit on iterations.
        start: The caller's start, if any.
        truth: The caller's covariance to measure distances to, if any.
    """

    optimizers: Mapping[str, str | Optimizer] | None
    geometries: Sequence[Geometry]
    seeds: Sequence[int | None]
    settings: Settings
    start: Matrices | None
    truth: Matrices | None
    _traces: list[Trace] = field(default_factory=list, init=False)
    # The reason for each skip, by its warning, so that a warning is given once.
    _skipped: dict[str, FixedScalesError] = field(default_factory=dict, init=False)

    def run(self, problem: str, contest: Contest) -> None:
        """Make every run on one contest of the named problem."""
        for repeat in range(len(self.seeds)):
            truth = None if self.truth is None else contest.factors(self.truth, "truth")
            for geometry in self.geometries:
                self._run_optimizers(problem, contest, repeat, geometry, truth)

    def result(self) -> Comparison:
        """The traces. What was skipped is a warning, or an error if nothing else ran."""
        for message, reason in self._skipped.items():
            if not self._traces:
                raise reason
            warn(message, SkippedWarning)
        return Comparison(self._traces)

    def _seeded(self, repeat: int) -> AbstractContextManager[None]:
        seed = self.seeds[repeat]
        return nullcontext() if seed is None else global_seed(seed)

    def _common_start(self, contest: Contest, coordinates: Coordinates) -> Factors:
        if self.start is not None:
            factors = contest.factors(self.start, "start")
            return factors if has_free_scales(coordinates) else unit_determinants(factors)
        if len(self.seeds) > 1:
            return contest.random_start(coordinates)
        return contest.default_start(coordinates)

    def _run_optimizers(
        self, problem: str, contest: Contest, repeat: int, geometry: Geometry, truth: Factors | None
    ) -> None:
        """Run each from one start and one seed, unless the geometry cannot hold the cost."""
        with self._seeded(repeat):
            start = self._common_start(contest, geometry.coordinates)
        optimizers = self.optimizers or {name: name for name in contest.default_optimizers}
        for label, optimizer in optimizers.items():
            labels = Labels(
                problem=problem,
                repeat=repeat,
                family=contest.family,
                metric=geometry.metric,
                scales=geometry.scales,
                optimizer=label,
            )
            try:
                with self._seeded(repeat):
                    recorder = Recorder(contest, geometry.coordinates, start, truth, self.settings)
                    trace = recorder.record(optimizer, labels)
            except FixedScalesError as error:
                message = f"Skipping {contest.family} under the {geometry.metric} metric. {error}"
                self._skipped[message] = error
                return
            except Exception as error:  # A metric may be anyone's code too.
                trace = failed_trace(labels, error, rows=[], point=[])
            self._traces.append(trace)
