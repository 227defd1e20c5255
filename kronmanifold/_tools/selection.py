"""The result of `select`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from kronmanifold import _html
from kronmanifold._model.noise import NO_NOISE
from kronmanifold._results.posterior import Posterior

from .folds import BY_CELL, BY_OBSERVATION

if TYPE_CHECKING:
    import pandas


class Row(NamedTuple):
    """One candidate. The columns of `Selection.to_dataframe` say what each field is."""

    family: str
    tails: str | float
    structure: str
    log_density: float = math.nan
    difference: float = math.nan
    standard_error: float = math.nan
    parameters: float = math.nan
    aic: float = math.nan
    bic: float = math.nan
    reason: str = ""
    noise: str = NO_NOISE


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `select`. It prints as a table, best first.

    Attributes:
        best: The posterior of the best candidate, fitted to all the data.
        options: That candidate's `family`, `tails` and `structure`, as arguments for `fit`, and
            its `noise` if `select` was given any.
        rows: The candidates, as in `to_dataframe`.
        method: `"held-out observations"`, or `"hidden cells"` if they were too few for the folds.
    """

    best: Posterior
    options: dict[str, Any]
    rows: list[Row]
    method: str = BY_OBSERVATION

    def _shown(self) -> "pandas.DataFrame":
        """The table as text, without the reasons."""
        table = self.to_dataframe()
        # A cell's log density is far smaller than an observation's, and so are the differences.
        decimals = 4 if self.method == BY_CELL else 2

        def texts(column: str, style: str) -> "pandas.Series":
            return table[column].map(lambda value: "-" if math.isnan(value) else f"{value:{style}}")

        shown = table[["family", "tails", "structure", "noise"]].astype(str)
        if (table["noise"] == NO_NOISE).all():
            del shown["noise"]
        shown["log density"] = texts("log_density", f",.{decimals}f")
        differences = texts("difference", f",.{decimals}f")
        differences += " ± " + texts("standard_error", f",.{decimals}f")
        shown["less the best"] = differences.where(table["difference"] < 0, "-")
        shown["parameters"] = texts("parameters", ",.0f")
        shown["AIC"] = texts("aic", ",.1f")
        shown["BIC"] = texts("bic", ",.1f")
        return shown

    def __repr__(self) -> str:
        shown = self._shown()
        widths = {heading: len(heading) + 1 for heading in shown}
        aligned = shown.to_string(index=False, col_space=widths).splitlines()
        # A reason is far wider than any column, so it trails its row.
        reasons = ["", *(row.reason for row in self.rows)]
        lines = [
            f"{line}  {reason}".rstrip() for line, reason in zip(aligned, reasons, strict=True)
        ]
        if self.method == BY_CELL:
            lines.append(
                "The observations are too few for the folds, so these are of hidden cells."
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The table.

        Returns:
            A row for each candidate, best first. `log_density` is the mean over held-out
            observations or hidden cells, `difference` is that less the best's, and
            `standard_error` is the paired one of the difference. `parameters`, `aic` and `bic` are
            those of the separable model and its `noise`, by maximum likelihood, where that exists.
            `reason` says why a candidate has no score.
        """
        import pandas

        return pandas.DataFrame(self.rows)
