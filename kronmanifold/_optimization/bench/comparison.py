"""The result of `compare`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from kronmanifold import _html
from kronmanifold._checks import optional_module

from .table import printed
from .trace import LABELS, MEASURES, WORK, Trace, outcome

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

# The columns of `to_dataframe`, in their order.
_COLUMNS = (
    "family",
    "metric",
    "optimizer",
    "iteration",
    "time",
    "evaluations",
    *MEASURES,
    "cost_calls",
    "gradient_calls",
    "hessian_calls",
    "problem",
    "repeat",
    "scales",
    "excess",
)


def _summary_row(run: Trace) -> dict[str, object]:
    values = outcome(run)
    iterations = values["iteration"]
    row = {name: getattr(run, name) for name in LABELS}
    row["converged"] = run.converged
    row["iterations"] = iterations if math.isnan(iterations) else int(iterations)
    for name in (*WORK, *MEASURES):
        if name != "iteration":
            row[name] = values[name]
    row["stopping_criterion"] = run.stopping_criterion
    row["excess"] = values["excess"]
    row["place"] = run.place
    return row


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, with a row for each method on each problem.

    With repeats, the table gives medians and ranges. Flip-flop has one row, whatever the metrics.
    `summary()` and `traces` hold every single run, and flip-flop's under each metric.

    Attributes:
        traces: One for each run.
    """

    traces: list[Trace]

    def __repr__(self) -> str:
        return printed(self.traces)

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))

    def summary(self) -> "pandas.DataFrame":
        """The outcome of each run.

        Returns:
            A table with a row for each run: its labels, `converged`, its `place`, and its work and
            measures when the residual first met the tolerance, or else at the end. Where an
            optimizer's iterates are unknown, `iterations` is its count for the whole run.
        """
        rows = [_summary_row(run) for run in self.traces]
        return optional_module("pandas", "data").DataFrame(rows)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The traces.

        Returns:
            A table with a row for each known iterate of each run.
        """
        pd = optional_module("pandas", "data")
        tables = []
        for run in self.traces:
            columns = {name: getattr(run, name) for name in _COLUMNS}
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        each_run: bool = False,
    ) -> "Axes":
        """Draw how each method converged, in a panel for each problem.

        Args:
            x: As for `kronmanifold.plot.convergence`, and so are `y`, `ax` and `each_run`.

        Returns:
            The first panel's axes.
        """
        plots = optional_module("kronmanifold.plot", "plot")
        return plots.convergence(self, x=x, y=y, ax=ax, each_run=each_run)
