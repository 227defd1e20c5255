"""The result of `select`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from kronmanifold import _html
from kronmanifold._model.noise import NO_NOISE
from kronmanifold._results.posterior import Posterior
from kronmanifold._results.summary import table

from .folds import ByCell, ByObservation

if TYPE_CHECKING:
    import pandas


# A cell's log density is far smaller than an observation's, and so are the differences.
_DECIMALS = {ByObservation.method: 2, ByCell.method: 4}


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


def _number(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:,.{decimals}f}"


def _texts(row: Row, decimals: int) -> dict[str, str]:
    """A row's entries by their headings."""
    gap = f"{row.difference:+,.{decimals}f} ± {row.standard_error:,.{decimals}f}"
    return {
        "family": row.family,
        "tails": str(row.tails),
        "structure": row.structure,
        "noise": row.noise,
        "log density": _number(row.log_density, decimals),
        "less the best": gap if row.difference < 0 else "-",
        "parameters": _number(row.parameters, 0),
        "AIC": _number(row.aic, 1),
        "BIC": _number(row.bic, 1),
        "": row.reason,
    }


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `select`. It prints as a table, best first.

    Attributes:
        best: The posterior of the best candidate, fitted to all the data.
        options: That candidate's `family`, `tails` and `structure`, as arguments for `fit`, and
            its `noise` if `select` was given any.
        method: `"held-out observations"`, or `"hidden cells"` if they were too few for the folds.
    """

    best: Posterior
    options: dict[str, Any]
    rows: list[Row]
    method: str = ByObservation.method

    def _shown_rows(self) -> list[list[str]]:
        """The headings, and then each candidate."""
        rows = [_texts(row, _DECIMALS[self.method]) for row in self.rows]
        headings = list(rows[0])
        if all(row.noise == NO_NOISE for row in self.rows):
            headings.remove("noise")
        return [headings, *([row[heading] for heading in headings] for row in rows)]

    def _notes(self) -> list[str]:
        if self.method == ByCell.method:
            return ["The observations are too few for the folds, so these are of hidden cells."]
        return []

    def __repr__(self) -> str:
        return "\n".join([table(self._shown_rows()), *self._notes()])

    def _repr_html_(self) -> str:
        headings, *rows = self._shown_rows()
        return _html.table(headings, rows, self._notes())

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
