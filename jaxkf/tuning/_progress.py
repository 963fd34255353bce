"""The progress bar of long fits and sweeps."""

from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 2.0


def progress_bar(label: str, unit: str, total: int | None, shown: bool | None) -> Any:
    """With `shown=None`, the bar appears only on a terminal, and only once the work is long."""
    if shown is None:
        return tqdm(
            desc=label, unit=unit, total=total, leave=False, disable=None, delay=_DELAY_SECONDS
        )
    return tqdm(desc=label, unit=unit, total=total, leave=False, disable=not shown)
