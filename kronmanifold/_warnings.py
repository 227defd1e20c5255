"""The package's warnings."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A fit stopped before its residual reached the tolerance."""


class RankWarning(UserWarning):
    """A mode lacks rank, so the fit or a result is confined to a subspace."""


class FewObservationsWarning(UserWarning):
    """A mode has fewer fibres than levels, so the prior decides part of its factor."""


class ConstantLevelWarning(UserWarning):
    """A level is constant along another mode, which drives that mode's correlations to 1."""


class OutlierWarning(UserWarning):
    """A few wild values decide the estimate."""


class UnidentifiedWarning(UserWarning):
    """The data hold no information on part of a result."""


class InSampleWarning(UserWarning):
    """An observation is scored by a fit that has absorbed it."""


class LabelWarning(UserWarning):
    """Labels are absent, so modes or levels are matched by position."""


class ReadWarning(UserWarning):
    """Part of a file was skipped, merged or read as missing."""


class BoundaryWarning(UserWarning):
    """A parameter of a structure is at the end of its range."""


class LeverageWarning(UserWarning):
    """A t likelihood has no maximum, so the estimate maximises an adjusted one."""


class SkippedWarning(UserWarning):
    """Part of what was asked for was left undone."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first calling line outside this package."""
    frame, level = inspect.currentframe(), 1
    inside = __package__, "numpy", "contextlib"  # The others' decorators wrap our functions.
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
