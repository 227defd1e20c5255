"""Bayesian covariances of multiway data, on a pymanopt manifold of Kronecker products."""

from . import structures
from ._assessment.diagnose import diagnose
from ._assessment.select import select
from ._covariances.public import KroneckerMatrix
from ._distributions.inverse_wishart import InverseWishart
from ._distributions.tensor_normal import TensorNormal
from ._files.read import read
from ._fitting.fit import fit
from ._fitting.gibbs import gibbs
from ._fitting.mle import mle
from ._geometry.kronecker_spd import KroneckerSPD
from ._optimizers.flip_flop import FlipFlop
from ._optimizers.geodesic_descent import GeodesicDescent
from ._optimizers.lbfgs import LBFGS
from ._posterior.estimate import Estimate
from ._posterior.posterior import Posterior, load
from ._problems.problem import VariationalProblem
from ._research.compare import compare
from ._research.derivatives import check_derivatives
from ._research.spectrum import hessian_spectrum
from ._warnings import (
    BoundaryWarning,
    ConstantLevelWarning,
    ConvergenceWarning,
    FewObservationsWarning,
    InSampleWarning,
    LabelWarning,
    LeverageWarning,
    OrderWarning,
    OutlierWarning,
    RankWarning,
    ReadWarning,
    SkippedWarning,
    UnidentifiedWarning,
)

__version__ = "0.1.0"

__all__ = [
    "LBFGS",
    "BoundaryWarning",
    "ConstantLevelWarning",
    "ConvergenceWarning",
    "Estimate",
    "FewObservationsWarning",
    "FlipFlop",
    "GeodesicDescent",
    "InSampleWarning",
    "InverseWishart",
    "KroneckerMatrix",
    "KroneckerSPD",
    "LabelWarning",
    "LeverageWarning",
    "OrderWarning",
    "OutlierWarning",
    "Posterior",
    "RankWarning",
    "ReadWarning",
    "SkippedWarning",
    "TensorNormal",
    "UnidentifiedWarning",
    "VariationalProblem",
    "check_derivatives",
    "compare",
    "diagnose",
    "fit",
    "gibbs",
    "hessian_spectrum",
    "load",
    "mle",
    "read",
    "select",
    "structures",
]


def __getattr__(name: str) -> object:
    """Import `plot` and `sklearn` on first use, since each needs an extra."""
    if name in ("plot", "sklearn"):
        from importlib import import_module

        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
