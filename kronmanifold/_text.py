"""Labels made fit to show: on one line, and short but still distinct."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable

# Printed prose is wrapped to this many columns.
WIDTH = 79
# In less room than this, a label cannot show both its start and the place where it differs.
_LEAST_SPLIT_WIDTH = 8


def printable(text: str) -> str:
    """The text with a space for each line break, tab or other control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _cut(text: str, width: int, mark: str) -> str:
    return text if len(text) <= width else text[: width - 1] + mark


def _by_difference(texts: set[str], width: int, mark: str) -> dict[str, str]:
    """Each text cut at its end or, if that makes it like another, ahead of where they differ."""
    short = {text: _cut(text, width, mark) for text in texts}
    if width < _LEAST_SPLIT_WIDTH:
        return short
    alike = defaultdict(list)
    for text, cut in short.items():
        alike[cut].append(text)
    for group in (group for group in alike.values() if len(group) > 1):
        shared = os.path.commonprefix(group)  # noqa: RUF071  (These are not paths.)
        head = shared[: width // 3].rstrip() + mark
        room = width - len(head)
        # The word in which they differ is kept whole, if that leaves room for the difference.
        start = max(shared.rfind(" ") + 1, len(shared) - room // 2)
        ends = _by_difference({text[start:] for text in group}, room, mark)
        short |= {text: head + ends[text[start:]] for text in group}
    return short


def shortened(labels: Iterable[str], width: int, mark: str = "~") -> list[str]:
    """Printable labels of at most `width` characters, in which `mark` stands for what is cut.

    Labels that differ stay different. Where no cut shows how, each ends with its position.
    """
    labels = list(labels)
    texts = {label: printable(label) for label in labels}
    short = _by_difference(set(texts.values()), width, mark)
    shown = {label: short[text] for label, text in texts.items()}
    counts = Counter(shown.values())
    for position, (label, text) in enumerate(shown.items()):
        if counts[text] > 1:
            number = f"#{position}"
            shown[label] = _cut(text, width - len(number), mark) + number
    return [shown[label] for label in labels]
