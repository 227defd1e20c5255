"""The structures by name, for callers and for saved files."""

from .antedependent import Antedependent, AntedependentMode
from .autoregressive import Autoregressive, AutoregressiveMode
from .base import ModeStructure, Structure
from .diagonal import Diagonal, Independent
from .exchangeable import Exchangeable, ExchangeableMode
from .full import Full, FullMode
from .identity import Identity
from .low_rank import LowRankMode
from .matern import Matern, MaternMode
from .parametric import Linearised

NAMED: dict[str, Structure] = {
    "full": Full(),
    "identity": Identity(),
    "diagonal": Diagonal(),
    "exchangeable": Exchangeable(),
    "ar1": Autoregressive(),
    "antedependent": Antedependent(),
    "matern": Matern(),
}
_SAVED: list[type[ModeStructure]] = [
    AntedependentMode,
    AutoregressiveMode,
    ExchangeableMode,
    FullMode,
    Independent,
    Linearised,
    LowRankMode,
    MaternMode,
]
SAVED = {kind.kind: kind for kind in _SAVED}
