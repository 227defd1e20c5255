"""Sets of matrices to which a mode's factor can be confined, for the argument `structure=`."""

from ._structures.antedependent import Antedependent
from ._structures.autoregressive import Autoregressive
from ._structures.base import Full, Structure
from ._structures.diagonal import Diagonal, Identity
from ._structures.exchangeable import Exchangeable
from ._structures.low_rank import LowRank
from ._structures.matern import Matern
from ._structures.parametric import Parametric

__all__ = [
    "Antedependent",
    "Autoregressive",
    "Diagonal",
    "Exchangeable",
    "Full",
    "Identity",
    "LowRank",
    "Matern",
    "Parametric",
    "Structure",
]
