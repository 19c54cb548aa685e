"""Time stamps in whichever way a program or a spreadsheet has written them."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from hpc_erto.errors import NOTES

_CLOCK = re.compile(r"\d:\d\d|\d{8}T\d{6}")
_ANY_DAY = datetime(2000, 1, 1)  # for a stamp that has only the clock


def _seconds(text: str, day_first: bool) -> float:
    with warnings.catch_warnings(action="ignore"):  # of a time zone's name, which all the stamps share
        moment = parser.parse(text, dayfirst=day_first, default=_ANY_DAY)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def stamps(texts: list[str]) -> np.ndarray:
    """Return time stamps in seconds, and NaN for cells without a time of day.

    Where a date could start with its day or its month, it is read in the way that makes the survey shortest.
    """
    clocked = sorted({text for text in texts if _CLOCK.search(text)})
    readings = []
    for day_first in (False, True):
        with suppress(ValueError, OverflowError):
            readings.append([_seconds(text.strip()[:64], day_first) for text in clocked])
    if readings and clocked:
        seconds = dict(zip(clocked, min(readings, key=lambda each: max(each) - min(each)), strict=True))
        return np.array([seconds.get(text, np.nan) for text in texts])
    if example := next((text.strip() for text in texts if text.strip()), None):
        NOTES.warning("time stamps such as %r are not understood, and are left out", example[:40])
    return np.full(len(texts), np.nan)
