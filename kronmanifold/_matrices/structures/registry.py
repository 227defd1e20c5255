"""The structures by name, for callers and for saved files."""

from .antedependent import Antedependent, AntedependentMode
from .autoregressive import Autoregressive, AutoregressiveMode
from .base import Structure
from .diagonal import Diagonal, Independent
from .exchangeable import Exchangeable, ExchangeableMode
from .full import Full
from .identity import Identity
from .low_rank import LowRankMode
from .matern import Matern, MaternMode
from .parametric import Linearised
from .parametrised import Parametrised

NAMED: dict[str, Structure] = {
    "full": Full(),
    "identity": Identity(),
    "diagonal": Diagonal(),
    "exchangeable": Exchangeable(),
    "ar1": Autoregressive(),
    "antedependent": Antedependent(),
    "matern": Matern(),
}
_SAVED: list[type[Parametrised]] = [
    AntedependentMode,
    AutoregressiveMode,
    ExchangeableMode,
    Independent,
    Linearised,
    LowRankMode,
    MaternMode,
]
SAVED = {structure_type.kind: structure_type for structure_type in _SAVED}
