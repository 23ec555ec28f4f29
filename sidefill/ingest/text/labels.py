"""Compare and sort labels. Each `normalize_*` function ignores more than the one before it."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from sidefill.ingest.text import dates
from sidefill.ingest.text.formatting import format_label

# Signs distinguish CD4+ from CD4-, and punctuation between digits 1.5 from 15.
_IGNORED_PUNCTUATION = re.compile(
    r"(?<=[^\W\d_])[-–—_.,/:'’ ]++(?=[^\W_])|(?<=\d)[-–—_.,/:'’ ]++(?=[^\W\d_])|(?<=\w)[.,;']$"
)
# Genotypes such as AaBb, SMILES such as c1ccccc1, and keys or units such as aB3xQ and mM.
_CASE_SENSITIVE_LABEL = re.compile(
    r"^(?i:([a-z])\1)++$|^(?=(?:[^Cc]*+[Cc]){3})(?:Cl|Br|[BCNOPSFIHcnops\d()\[\]=#/\\@+-])++$|"
    r"(?<![A-Za-z][a-z])(?<=[a-z])\d*+[A-Z](?![a-z]{2})"
)
_FIRST_VISITS = re.compile(r"(?i)(screen\w*)|(enrol\w*|pre\b.*|before)|(base.*|bl|start)")
_LAST_VISITS = re.compile(r"(?i)(post\b.*|after|end\b.*|final.*|eot)|(follow.?up\D*)")
_SEASONS = ("spring", "summer", "autumn", "fall", "winter")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS_PER_UNIT = {"h": 1 / 24, "d": 1.0, "w": 7.0, "m": 30.4, "y": 365.25}
_TIME_UNIT = re.compile(
    r"(?i)(?<![a-z])(h(ours?|rs?)?|d(ays?)?|w(eeks?|ks?)?|m(onths?|o)?|y(ears?|rs?)?)(?![a-z])"
)


def normalize_spaces(label: str) -> str:
    """Ignore the kind of space, and zero-width characters."""
    return (
        label if label.isascii() else re.sub(r"\s", " ", re.sub("[\u200b\u2060\ufeff]", "", label))
    )


def normalize_case(label: str) -> str:
    """Also ignore letter case, Unicode width and repeated spaces."""
    return " ".join(unicodedata.normalize("NFKC", normalize_spaces(label)).casefold().split())


def normalize_level(cell: str | float) -> str:
    """Also treat `1` and `1.0` as equal."""
    if isinstance(cell, str) and re.fullmatch(r"[-+.\deE]*\d\.?", cell):
        with suppress(ValueError):
            cell = float(cell)
    return normalize_case(format_label(cell))


def normalize_spelling(label: str) -> str:
    """Also ignore spaces and punctuation. Labels with the same result are merged by default."""
    is_alphanumeric = label.isascii() and label.isalnum()
    if is_alphanumeric and label == label.lower():  # Most ids need no slower test.
        return label
    if _CASE_SENSITIVE_LABEL.search(label):
        return normalize_spaces(label).replace(" ", "")
    if is_alphanumeric:
        return label.lower()
    return _IGNORED_PUNCTUATION.sub("", normalize_case(label))


@lru_cache(maxsize=2**14)
def normalize_id(label: str) -> str:
    """Also ignore signs, accents, leading zeros and the X that R puts before a digit.

    This joins tables. Numbers stay separate, so A1-1 is not A11, and 0.05 keeps its zeros.
    """
    text = re.sub(r"(?<=^\d)\.0++$|(?<=\d\d)\.0++$", "", unicodedata.normalize("NFKD", label))
    text = re.sub(r"(?<!\d)(?<!\d\W)0+(?=\d)", "", text.casefold())
    parts = re.findall(r"^-(?=\d)|[^\W\d_]+|\d+", text)
    key = "".join(f" {part} " if part.isdigit() else part for part in parts)
    return key.removeprefix("x") if key.startswith("x ") else key or normalize_case(label)


def have_same_signs(first: str, second: str) -> bool:
    """Distinguish CD4+ from CD4-, unless R or Python has replaced a sign with `.` or `_`."""
    signs = {label: re.findall(r"\+|[-−](?![^\W_])", label) for label in (first, second)}
    is_replaced = any(not signs[label] and re.search("[._]", label) for label in signs)
    return signs[first] == signs[second] or is_replaced


def count_overlap(labels: Iterable[str], keys: Collection[str]) -> int:
    """Count the `keys`, which come from `normalize_id`, that are among the labels."""
    return len({normalize_id(label) for label in set(labels)}.intersection(keys)) if keys else 0


def find_labels(
    labels: Sequence[str],
    known: Sequence[str],
    normalize: Callable[[str], str] = normalize_spelling,
) -> list[int]:
    """Return each label's index in `known`, or -1. An inexact match must be unique."""
    exact = {label: index for index, label in enumerate(known)}
    inexact: dict[str, int] = {}
    if not exact.keys() >= set(labels):
        for index, key in enumerate(map(normalize, known)):
            inexact[key] = -1 if key in inexact else index
    return [
        exact[label] if label in exact else inexact.get(normalize(label), -1) for label in labels
    ]


def are_integers(labels: Iterable[str]) -> bool:
    return all(map(re.compile(r"0|-?[1-9][0-9]{0,17}").fullmatch, labels))


def get_natural_sort_key(label: str) -> tuple[list[str | float], str]:
    """Sort B2 before B10."""
    pieces = re.split(r"((?:^-)?[0-9]{1,18}(?:\.[0-9]+)?)", label.casefold())
    return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)], label


def sort_numerically(labels: Collection[str]) -> list[str]:
    """Sort doses such as 1e-3 or 0,25 by value, and other labels in natural order."""
    levels = sorted(labels, key=get_natural_sort_key)
    with suppress(ValueError):
        return sorted(levels, key=lambda level: float(level.replace(",", ".")))
    return levels


def sort_chronologically(labels: Collection[str], day_first: bool | None = None) -> list[str]:
    """Sort years, dates, seasons, or visits such as baseline, week 2 and month 3."""
    levels = sorted(labels, key=get_natural_sort_key)
    if all(map(dates.is_date, levels)):
        day_first = bool(dates.infer_day_first(levels)) if day_first is None else day_first
        order = np.argsort(dates.parse_dates(levels, day_first), kind="stable")
        return [levels[index] for index in order]
    if all(re.fullmatch(r"[0-9]{1,2}", level) for level in levels):
        spans_2000 = levels[0].startswith("0") and int(levels[-1]) == 99 and len(levels) < 50
        return sorted(levels, key=lambda level: spans_2000 and int(level) < 50)
    return sorted(levels, key=_get_visit_sort_key)


def _get_visit_sort_key(label: str) -> tuple[int, float, int]:
    for pattern, offset in ((_FIRST_VISITS, -9), (_LAST_VISITS, 0)):
        if match := pattern.fullmatch(label):
            return offset + (match.lastindex or 0), 0, 0
    number, unit = re.search(r"((?<!\S)-)?[0-9]{1,18}(\.[0-9]+)?", label), _TIME_UNIT.search(label)
    days = float(number[0]) * (_DAYS_PER_UNIT[unit[0][0].lower()] if unit else 1) if number else 0
    periods = (
        index
        for names in (_SEASONS, _MONTHS)
        for index, name in enumerate(names)
        if re.search(rf"(?<![a-z]){name}", label.casefold())
    )
    return 0, days, next(periods, 0)


def parse_position(label: str) -> float:
    """Parse 7, R07 or G as 7, and any other label as NaN."""
    if match := re.fullmatch(r"(-?[0-9]{1,18}(?:[.,][0-9]+)?)|\D+([0-9]{1,18})", label):
        return float((match[1] or match[2]).replace(",", "."))
    if re.fullmatch(r"[A-Za-z]{1,2}", label):
        digits = [ord(letter) - ord("A") + 1 for letter in reversed(label.upper())]
        return sum(digit * 26**power for power, digit in enumerate(digits))
    return np.nan
