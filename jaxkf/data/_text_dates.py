"""Dates that an index holds as text, as `read_csv` leaves them."""

import re
from typing import Any

from jaxkf._tables import is_null

_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_YEAR_FIRST = rf"{_YEAR}([-/.])\d\d?\1\d\d?(?:[ T].*)?"
_YEAR_LAST = rf"^(\d\d?)([-/.])(\d\d?)\2({_YEAR})\b"
_MONTH = rf"{_YEAR}[-/]\d\d"
_QUARTER = rf"{_YEAR}[- ]?Q[1-4]"
_NAMED_MONTH = rf"(?:\d\d?[ -])?[A-Za-z]{{3,9}}[ -](?:\d\d?,? )?{_YEAR}"
_OFFSET = r"(?:Z|[-+]\d\d:?\d\d)$"


def is_text(index: Any) -> bool:
    return isinstance(_first_label(index), str)


def parsed_dates(index: Any) -> list[Any]:
    """Each index of times that the text may stand for: two for 01/02/2024, and none for names."""
    import pandas

    if not isinstance(first := _first_label(index), str):
        return []
    first, text = first.strip(), pandas.Index(index.astype("string").str.strip().fillna(""))
    required = (text != "").sum()
    try:
        if re.fullmatch(_YEAR_FIRST, first):  # Here a stray label, such as "Total", has no time.
            found, required = [_iso_dates(text)], required / 2
        elif re.fullmatch(_MONTH, first):
            found = [_iso_dates(text)]
        elif re.match(_YEAR_LAST, first):
            orders = r"\4-\3-\1", r"\4-\1-\3"
            found = [_iso_dates(text.str.replace(_YEAR_LAST, x, regex=True)) for x in orders]
        elif re.fullmatch(_QUARTER, first):
            found = [pandas.PeriodIndex(text.str.replace(" ", ""), freq="Q")]
        elif re.fullmatch(_NAMED_MONTH, first):
            found = [pandas.to_datetime(text, format="mixed", errors="coerce")]
        else:
            return []
    except ValueError:
        return []
    found = [x for x in found if x.notna().sum() >= required]
    return found[:1] if len(found) == 2 and found[0].equals(found[1]) else found


def _first_label(index: Any) -> Any:
    return next((x for x in index if not is_null(x)), None) if index.dtype.kind in "OU" else None


def _iso_dates(text: Any) -> Any:
    """With NaT for what is no date."""
    import pandas

    def parsed(text: Any, utc: bool = False) -> Any:
        return pandas.to_datetime(text, format="ISO8601", errors="coerce", utc=utc)

    if text.str.extract(f"({_OFFSET})", expand=False).nunique() < 2:
        return parsed(text)
    # The offset changes, as for summer time. Readings at one time of day keep to the wall clock.
    wall = parsed(text.str.replace(_OFFSET, "", regex=True))
    is_daily = (wall - wall.normalize()).nunique() == 1
    return wall if is_daily else parsed(text, utc=True)
