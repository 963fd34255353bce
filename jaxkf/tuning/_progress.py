"""The progress bar of long fits and sweeps."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

_DELAY_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(
    label: str, unit: str, total: int | None, shown: bool | None
) -> Iterator[Callable[..., None]]:
    """Yields show(count so far, note). Until that is first called, the bar says "compiling".

    With `shown=None`, the bar appears only on a terminal, and only once the work is long.
    """
    delay, hidden = (_DELAY_SECONDS, None) if shown is None else (0, not shown)
    options = {"leave": False, "disable": hidden, "delay": delay, "postfix": "compiling"}
    with tqdm(desc=label, unit=unit, total=total, **options) as bar:

        def show(count: int, note: str = "") -> None:
            timer.cancel()
            bar.set_postfix_str(note, refresh=False)
            bar.update(count - bar.n)

        timer = threading.Timer(delay, bar.update, [0])  # Nothing else would draw it meanwhile.
        if delay and not bar.disable:
            timer.start()
        try:
            yield show
        finally:
            timer.cancel()
