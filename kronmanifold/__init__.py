"""Bayesian covariances of multiway data, on a pymanopt manifold of Kronecker products."""

from . import structures
from ._analysis.diagnosis.diagnose import diagnose
from ._analysis.diagnosis.diagnosis import Diagnosis
from ._analysis.fitting.fit import fit
from ._analysis.fitting.gibbs import GibbsDraws, gibbs
from ._analysis.fitting.maximum_likelihood import MaximumLikelihood, NoisyMaximumLikelihood
from ._analysis.fitting.mle import mle
from ._analysis.fitting.nearest import nearest_kronecker
from ._analysis.groups.compare_groups import compare_groups
from ._analysis.groups.group_comparison import GroupComparison
from ._analysis.selection.select import select
from ._analysis.selection.selection import Selection
from ._data.read import read
from ._inference.estimate import Estimate
from ._inference.joint_test import JointTest, NoJointTest
from ._inference.posterior.posterior import Posterior, load
from ._inference.solving.solution import Step
from ._manifold.kronecker_spd import KroneckerSPD
from ._manifold.tangent import TangentVector
from ._matrices.covariances.public import Covariance, KroneckerMatrix
from ._matrices.distributions.inverse_wishart import InverseWishart
from ._matrices.distributions.tensor_normal import TensorNormal
from ._optimization.bench.compare import compare
from ._optimization.bench.derivatives import DerivativeCheck, check_derivatives, hessian_spectrum
from ._optimization.bench.results import Comparison, Trace
from ._optimization.optimizers.adam import Adam
from ._optimization.optimizers.flip_flop import FlipFlop
from ._optimization.optimizers.geodesic_descent import GeodesicDescent
from ._optimization.optimizers.lbfgs import LBFGS
from ._optimization.optimizers.stochastic_gradient import StochasticGradient
from ._optimization.problems.likelihood import LikelihoodProblem
from ._optimization.problems.problem import VariationalProblem
from ._pickling import blank as _blank  # noqa: F401  (Pickles name it.)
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

__version__ = "0.1.0"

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


def __getattr__(name: str) -> object:
    """Import `plot` and `sklearn` on first use, since each needs an extra."""
    if name in ("plot", "sklearn"):
        from importlib import import_module

        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
