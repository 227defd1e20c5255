"""The package's warnings, and ways to hold warnings back that are safe among threads."""

import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple


class ConvergenceWarning(UserWarning):
    """A fit stopped before its residual reached the tolerance."""


class StepWarning(UserWarning):
    """A step on the manifold could not be taken, so the point did not move."""


class RankWarning(UserWarning):
    """A mode lacks rank, so the fit or a result is confined to a subspace."""


class FewObservationsWarning(UserWarning):
    """A mode or a level has too few fibres, so the data leave part of a factor open."""


class OutlierWarning(UserWarning):
    """A few outliers decide the estimate."""


class UnidentifiedWarning(UserWarning):
    """The data hold no information on part of a result."""


class HeldCentreWarning(UnidentifiedWarning):
    """EM did not settle, so part of the result depends on where the prior's centre was held."""


class JointTestWarning(UserWarning):
    """The entries of an estimate cannot be tested together, so their joint p-value is NaN."""


class InSampleWarning(UserWarning):
    """The fit has absorbed an observation, which is therefore measured against the others."""


class ChangedDataWarning(UserWarning):
    """Observations lack the same cells as the fit's but differ otherwise, so count as new."""


class LabelWarning(UserWarning):
    """One side has no labels, so modes or levels are matched by position."""


class ReadWarning(UserWarning):
    """Part of a file was skipped or read as missing, or its labels are suspect."""


class BoundaryWarning(UserWarning):
    """A parameter of a structure, or the noise, is at the end of its range."""


class LeverageWarning(UserWarning):
    """A t likelihood has no maximum, so the estimate maximises an adjusted one."""


class SplitWarning(UserWarning):
    """A cost depends on how the factors split their scale, so two metrics pose two problems."""


class SkippedWarning(UserWarning):
    """Part of what was asked for was left undone."""


class UnevenGapsWarning(UserWarning):
    """Groups differ in their missing values, so comparing them rests on further assumptions."""


class _Hold(NamedTuple):
    category: type[Warning]
    caught: list[Warning]


# Python's own filters belong to the whole process, so what one fit withholds is kept apart here.
_holds: ContextVar[tuple[_Hold, ...]] = ContextVar("holds", default=())
_filters_lock = threading.RLock()


def _renew_lock() -> None:
    """A forked child lacks the thread that may hold the lock."""
    global _filters_lock
    _filters_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def withheld(category: type[Warning] = UserWarning) -> Iterator[list[Warning]]:
    """Collect this thread's calls of `warn` in a category, in place of showing them."""
    hold = _Hold(category, [])
    token = _holds.set((*_holds.get(), hold))
    try:
        yield hold.caught
    finally:
        _holds.reset(token)


@contextmanager
def once_each(category: type[Warning]) -> Iterator[None]:
    """Give each distinct warning of a category once, at the end of work that may repeat it."""
    caught: list[Warning] = []
    try:
        with withheld(category) as caught:
            yield
    finally:
        distinct = {str(warning): type(warning) for warning in caught}
        for message, kind in distinct.items():
            warn(message, kind)


@contextmanager
def foreign_warnings(
    action: Literal["ignore", "error"], category: type[Warning] = Warning
) -> Iterator[None]:
    """Filter another library's warnings.

    `catch_warnings` restores the filters that it found, so two that overlap in threads leave one's
    filter in force for good. The lock makes them take turns, and `warn` waits for it too.
    """
    with _filters_lock, warnings.catch_warnings(action=action, category=category):
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first calling line outside this package, unless the warning is `withheld`."""
    for hold in reversed(_holds.get()):
        if issubclass(category, hold.category):
            hold.caught.append(category(message))
            return
    # NumPy's and contextlib's decorators wrap our functions, so their frames count as ours.
    inside = __package__, "numpy", "contextlib"
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame = frame.f_back
        level += 1
    with _filters_lock:
        warnings.warn(message, category, stacklevel=level)
