"""What a pickle holds of a posterior: the bytes of its saved file, which later releases read."""

import io

from kronmanifold._data.labels import Levels

from . import storage
from .fitted import Fitted


def packed(fitted: Fitted) -> bytes | Fitted:
    """The fit in the saved format or, if that would lose something, the fit itself."""
    fitted = fitted.without_data()
    file = io.BytesIO()
    try:
        storage.write(file, fitted)
        content = file.getvalue()
        # Reading it back now is what makes sure that the pickle will load.
        restored = unpacked(content)
    except Exception:  # A caller's own tails or structure can fail in any way.
        return fitted
    return content if _has_same_labels(restored, fitted) else fitted


def unpacked(content: bytes | Fitted) -> Fitted:
    """Undo `packed`."""
    if not isinstance(content, bytes):
        return content
    return storage.read(io.BytesIO(content))


def _has_same_labels(restored: Fitted, original: Fitted) -> bool:
    """The format keeps only the text of a label whose type it does not know."""
    pairs = zip(_all_levels(restored), _all_levels(original), strict=True)
    return all(_are_same(first, second) for first, second in pairs)


def _all_levels(fitted: Fitted) -> list[Levels | None]:
    labels = fitted.metadata.labels
    return [labels.observations, *(labels.levels or ())]


def _are_same(first: Levels | None, second: Levels | None) -> bool:
    # Only a pandas Index can change. A NumPy array is saved as it is.
    if second is None or not hasattr(second, "equals"):
        return True
    return second.equals(first)
