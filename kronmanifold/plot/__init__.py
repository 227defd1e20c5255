"""Matplotlib figures of posteriors and comparisons. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. Labels are drawn as plain
text, never as mathtext.
"""

from kronmanifold._checks import optional_module

optional_module("matplotlib", "plot")

from ._means import marginal_means  # noqa: E402
from ._posterior import contrast, correlation, eigenvalues, eigenvectors, intervals  # noqa: E402
from ._runs import convergence, performance_profile  # noqa: E402

__all__ = [
    "contrast",
    "convergence",
    "correlation",
    "eigenvalues",
    "eigenvectors",
    "intervals",
    "marginal_means",
    "performance_profile",
]
