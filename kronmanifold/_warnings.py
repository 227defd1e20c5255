"""The package's warnings."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A fit stopped before its residual reached the tolerance."""


class RankWarning(UserWarning):
    """A mode lacks rank, so the fit or a result is confined to a subspace."""


class FewObservationsWarning(UserWarning):
    """A mode has fewer fibres than levels, so the prior decides part of its factor."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first calling line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
