"""A name that the command line imports."""

# HANDOVER: import this from `sandwich` in _cli/model.py, and delete this file.
from .sandwich import KEPT_ENTRIES

__all__ = ["KEPT_ENTRIES"]
