"""Names that other modules import."""

# HANDOVER: import these from `fitted`, and delete this file.
from .fitted import assemble, for_prediction

__all__ = ["assemble", "for_prediction"]
