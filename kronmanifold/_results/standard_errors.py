"""Names that other modules import."""

# HANDOVER: import these from `fitted_mean` in problem.py, fitted.py, maximum_likelihood.py and
# summary.py. Then delete this file, and rename uncertainty.py to standard_errors.py.
from .fitted_mean import (
    can_take_exact_covariance,
    fitted_mean,
    needs_exact_covariance,
    posterior_mean,
    warn_of_undetermined,
)

__all__ = [
    "can_take_exact_covariance",
    "fitted_mean",
    "needs_exact_covariance",
    "posterior_mean",
    "warn_of_undetermined",
]
