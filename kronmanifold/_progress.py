"""A progress bar for long runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Tick = Callable[[str], None]


@contextmanager
def progress_bar(wanted: bool | None, name: str, total: int | None = None) -> Iterator[Tick]:
    """Yield a function to call, with a status, once for each step.

    By default the bar shows only in a terminal, and only once a run has taken a second.
    """
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_shown = in_terminal if wanted is None else wanted
    if not is_shown:
        yield lambda status: None
        return
    from tqdm import tqdm

    delay_seconds = 0 if wanted else 1
    with tqdm(desc=name, total=total, delay=delay_seconds, leave=False) as bar:

        def tick(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()

        yield tick
