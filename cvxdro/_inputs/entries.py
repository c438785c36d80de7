"""Whether an array holds real numbers, and what to tell a user whose array does not."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_EXAMINED = 10_000  # entries that the advice is based on
# A number as a spreadsheet may show it, such as -1,200.50, (5), $3 or 2.5%.
_NUMBER = re.compile(r"\(?[-+\u2212]?[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£¥]?\)?")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}")
# Commas that cannot separate thousands, as in 1.200,5 or 1,5 or 0,125; and those that must, as in 1,200.5 or $1,200.
_DECIMAL_COMMA = re.compile(r"\.\d{3},|,(\d{1,2}|\d{4,})(?![\d.,])|(?<![\d.,])0?,\d|\d{4},")
_GROUPING_COMMA = re.compile(r",\d{3}[.,]|[$£¥].*,")
_MARKS = {
    r"^\s|\s$|\d\s+\d": "remove the spaces",
    r"[$€£¥]": "remove the currency sign",
    r"'": "remove the apostrophes",
    r"\(|\u2212": "write negative numbers with a plain minus sign",
    r"%": "remove the % sign",
}


def are_real(entries: NDArray[Any]) -> bool:
    """Whether each entry is a real number or None."""
    return entries.dtype.kind in "biuf" or (entries.dtype.kind == "O" and all(map(_is_real, entries.flat)))


def diagnosis(entries: NDArray[Any], removal: str) -> tuple[int, str]:
    """The flat position of an entry that is no number, and what to do. `removal` is the advice for labels."""
    flat = entries.ravel()
    position = next((k for k, entry in enumerate(flat) if not _is_real(entry)), 0)
    if not flat.size:
        return position, f"its type is {entries.dtype}. {removal}"
    entry = flat[position]
    if isinstance(entry, _DATES):
        return position, f"it holds dates or times, such as {entry}. {removal}"
    if isinstance(entry, numbers.Complex):
        return position, f"it holds complex numbers, such as {entry}. Pass their real and imaginary parts as columns."
    if not isinstance(entry, str):
        return position, f"it holds objects of type {type(entry).__name__}. Put one real number in each entry."
    # One of the numbers before it is enough to tell a missing value from a column of labels.
    examined = [*flat[:position][:1], *flat[position : position + _EXAMINED]]
    texts = [str(entry) for entry in examined if isinstance(entry, str)]
    words = [text for text in texts if _DATE.match(text.strip()) or not _NUMBER.fullmatch(text.strip())]
    if not words:
        example = max(texts, key=lambda text: len(re.findall(r"[^-\d.]", text)))
        return position, f"it holds numbers saved as text, such as {example!r}. {_conversion(texts)}"
    if len(words) == sum(entry is not None for entry in examined):
        return position, f"it holds text, such as {words[0]!r}. {removal}"
    return position, (
        f"it holds text, such as {words[0]!r}, among numbers. If that marks a missing value, fill it in or drop its "
        f"row, and convert the rest to floats. If it is a label: {removal[0].lower()}{removal[1:]}"
    )


def _is_real(entry: object) -> bool:
    if isinstance(entry, (complex, np.complexfloating, *_DATES)):  # NumPy counts a time span as an integer
        return False
    return entry is None or isinstance(entry, numbers.Number | np.bool_)


def _conversion(texts: list[str]) -> str:
    """The steps that turn these texts into the numbers they show."""

    def seen(pattern: str | re.Pattern[str]) -> bool:
        return any(re.search(pattern, text) for text in texts)

    steps = [step for pattern, step in _MARKS.items() if seen(pattern)]
    if seen(_DECIMAL_COMMA):
        if seen(r"\.\d{3}"):
            steps.append("remove the points between thousands")
        steps.append("replace the decimal comma by a point")
    elif seen(_GROUPING_COMMA):
        steps.append("remove the commas between thousands")
    elif seen(","):
        steps.append("remove the comma if it separates thousands or replace it by a point if it is a decimal comma")
    steps.append("convert to floats")
    if seen("%"):
        steps.append("divide the percentages by 100")
    return ", then ".join(steps).capitalize() + "."
