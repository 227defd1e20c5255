"""Bayesian covariances of multiway data, on a pymanopt manifold of Kronecker products.

To read the source beside Simonis and Wells (2025), take these in turn:

    _metrics/pullback.py       the metric, whose manifold is in manifold.py
    _variational/joint.py      the ELBO, with mean_field.py beside it
    _variational/bound.py      its gradient and Hessian, from the updates in update.py
    _variational/scatter.py    the contraction T^(k), through which it reads the data
    _variational/free_df.py    the paper's own coordinates (A, z)
    _model/em.py               missing values and heavy tails, which go beyond the paper
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import structures
from ._fit import fit, mle
from ._linalg.covariance import Covariance, KroneckerMatrix
from ._linalg.densities import TensorNormal
from ._linalg.wishart import InverseWishart
from ._metrics.points import TangentVector
from ._model.solution import Step
from ._optimizers.adam import Adam
from ._optimizers.flip_flop import FlipFlop
from ._optimizers.geodesic_descent import GeodesicDescent
from ._optimizers.lbfgs import LBFGS
from ._optimizers.stochastic_gradient import StochasticGradient
from ._pickling import blank as _blank  # noqa: F401  (Pickles name it.)
from ._results.estimate import Estimate, JointTest, NoJointTest
from ._results.maximum_likelihood import MaximumLikelihood, NoisyMaximumLikelihood
from ._results.posterior import Posterior, load
from ._warnings import (
    BoundaryWarning,
    ChangedDataWarning,
    ConvergenceWarning,
    FewObservationsWarning,
    HeldCentreWarning,
    InSampleWarning,
    JointTestWarning,
    LabelWarning,
    LeverageWarning,
    OutlierWarning,
    RankWarning,
    ReadWarning,
    SkippedWarning,
    SplitWarning,
    StepWarning,
    UnevenGapsWarning,
    UnidentifiedWarning,
)
from .manifold import KroneckerSPD
from .problem import LikelihoodProblem, VariationalProblem

if TYPE_CHECKING:
    from ._data.read import read
    from ._tools.compare import compare
    from ._tools.compare_groups import compare_groups
    from ._tools.comparison import Comparison, Trace
    from ._tools.derivatives import DerivativeCheck, check_derivatives, hessian_spectrum
    from ._tools.diagnose import diagnose
    from ._tools.diagnosis import Diagnosis
    from ._tools.gibbs import GibbsDraws, gibbs
    from ._tools.group_comparison import GroupComparison
    from ._tools.nearest import nearest_kronecker
    from ._tools.select import Selection, select

__version__ = "0.2.0"

__all__ = [
    "LBFGS",
    "Adam",
    "BoundaryWarning",
    "ChangedDataWarning",
    "Comparison",
    "ConvergenceWarning",
    "Covariance",
    "DerivativeCheck",
    "Diagnosis",
    "Estimate",
    "FewObservationsWarning",
    "FlipFlop",
    "GeodesicDescent",
    "GibbsDraws",
    "GroupComparison",
    "HeldCentreWarning",
    "InSampleWarning",
    "InverseWishart",
    "JointTest",
    "JointTestWarning",
    "KroneckerMatrix",
    "KroneckerSPD",
    "LabelWarning",
    "LeverageWarning",
    "LikelihoodProblem",
    "MaximumLikelihood",
    "NoJointTest",
    "NoisyMaximumLikelihood",
    "OutlierWarning",
    "Posterior",
    "RankWarning",
    "ReadWarning",
    "Selection",
    "SkippedWarning",
    "SplitWarning",
    "Step",
    "StepWarning",
    "StochasticGradient",
    "TangentVector",
    "TensorNormal",
    "Trace",
    "UnevenGapsWarning",
    "UnidentifiedWarning",
    "VariationalProblem",
    "check_derivatives",
    "compare",
    "compare_groups",
    "diagnose",
    "fit",
    "gibbs",
    "hessian_spectrum",
    "load",
    "mle",
    "nearest_kronecker",
    "read",
    "select",
    "structures",
]


# The module of each name that is imported on first use.
_ON_FIRST_USE = {
    "read": "_data.read",
    "compare": "_tools.compare",
    "compare_groups": "_tools.compare_groups",
    "Comparison": "_tools.comparison",
    "Trace": "_tools.comparison",
    "DerivativeCheck": "_tools.derivatives",
    "check_derivatives": "_tools.derivatives",
    "hessian_spectrum": "_tools.derivatives",
    "diagnose": "_tools.diagnose",
    "Diagnosis": "_tools.diagnosis",
    "GibbsDraws": "_tools.gibbs",
    "gibbs": "_tools.gibbs",
    "GroupComparison": "_tools.group_comparison",
    "nearest_kronecker": "_tools.nearest",
    "select": "_tools.select",
    "Selection": "_tools.select",
}


def __getattr__(name: str) -> object:
    if name in ("plot", "sklearn"):  # Each needs an extra.
        return import_module(f".{name}", __name__)
    if name in _ON_FIRST_USE:
        return getattr(import_module(f".{_ON_FIRST_USE[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
