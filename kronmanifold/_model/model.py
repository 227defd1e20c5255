"""All that a caller assumes of the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from kronmanifold._checks import check_choice
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._structures.base import Structure
from kronmanifold._types import Array

from .exact import Exact
from .family import Family, Prior
from .mean import Center, Columns, Design, Mean, Modes, Structures, stated_mean, stated_structures
from .noise import Noise, stated_noise
from .separable import Joint, MeanField
from .tails import NORMAL, Tails, stated_tails

FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in (Joint, MeanField, Exact)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """The arguments of `fit` that say what the data are.

    The family, the tails and the noise are checked already. The others need the data's labels, and
    are checked when a dataset is made.
    """

    family: type[Family] = Joint
    prior: Prior = None
    tails: Tails = NORMAL
    structure: Structures = None
    noise: Noise | None = None
    rank: Mapping[Mode, int] | None = None
    center: Center = True
    design: Design = None
    pool_mean: Modes = None
    sample: str | None = None

    @classmethod
    def of(
        cls,
        *,
        family: str = "joint",
        tails: str | float = "normal",
        noise: str | None = None,
        **options: Any,
    ) -> Self:
        """The model that a caller's arguments state."""
        check_choice(family, "family", FAMILIES)
        return cls(
            family=FAMILIES[family], tails=stated_tails(tails), noise=stated_noise(noise), **options
        )

    @property
    def advice(self) -> str:
        """What to tell a caller whose data are too few for it."""
        if self.noise:
            return "Give that mode a structure=, or add observations."
        return self.family.advice

    def structures(self, labels: Labels) -> list[Structure]:
        """One for each mode."""
        return stated_structures(self.structure, labels)

    def mean(self, labels: Labels, count: int, rows: Array) -> tuple[Mean, Columns]:
        """The model of the mean, for the `rows` of the `count` observations that have any cell."""
        return stated_mean(self.center, self.design, self.pool_mean, labels, count, rows)
