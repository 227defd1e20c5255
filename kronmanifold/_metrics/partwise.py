"""Names that other modules import."""

# HANDOVER: import PartwiseManifold from `manifold` and the rest from `points`; delete this file.
from kronmanifold.manifold import PartwiseManifold

from .points import TangentVector, checked, safe_step, shaped

__all__ = ["PartwiseManifold", "TangentVector", "checked", "safe_step", "shaped"]
