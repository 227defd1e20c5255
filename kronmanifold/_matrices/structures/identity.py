"""Independent levels with one variance."""

from dataclasses import dataclass

from .base import ModeStructure, Structure
from .diagonal import Independent
from .levels import Levels


@dataclass(frozen=True)
class Identity(Structure):
    """Independent levels with one `"variance"`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.Identity()})
        >>> float(posterior.correlation(0)[0, 1])
        0.0
    """

    @property
    def bridges_levels(self) -> bool:
        return True

    def on(self, levels: Levels) -> ModeStructure:
        return Independent(len(levels.kept), heterogeneous=False)
