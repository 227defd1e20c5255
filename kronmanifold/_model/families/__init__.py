"""The families of approximations: each file has one's priors, bound and saved arrays."""

from .base import Family
from .exact import Exact
from .joint import Joint
from .mean_field import MeanField

FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in (Joint, MeanField, Exact)}
