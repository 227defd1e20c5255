"""Sets of matrices to which a mode's factor can be confined, for the argument `structure=`."""

from ._matrices.structures.antedependent import Antedependent
from ._matrices.structures.autoregressive import Autoregressive
from ._matrices.structures.base import Structure
from ._matrices.structures.diagonal import Diagonal
from ._matrices.structures.exchangeable import Exchangeable
from ._matrices.structures.full import Full
from ._matrices.structures.identity import Identity
from ._matrices.structures.low_rank import LowRank
from ._matrices.structures.matern import Matern
from ._matrices.structures.parametric import Parametric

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
