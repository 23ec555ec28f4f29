"""Genotype calls, such as AG, R, H or 0/1, as doses of one allele."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

_HETEROZYGOUS = "H"
_SEPARATORS = ("", "/", "|", ":", "_", " ")
_SURVEY_ANSWERS = ({"Y"}, {"S", "M"}, {"M", "W"}, {"S", "W"}, {"H", "M"}, {"H"})
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}


def _list_calls(alleles: str, separators: Iterable[str] = _SEPARATORS) -> dict[str, str]:
    return {
        first + separator + second: first + second
        for first, second, separator in product(alleles, alleles, separators)
    }


class Notation(NamedTuple):
    """The more its calls resemble ordinary levels, the more markers it needs as evidence."""

    alleles: Mapping[str, str]  # by call
    min_marker_count: int  # if a marker has a heterozygote
    min_inbred_marker_count: int


_BASE_PAIRS, _PARENT_PAIRS = _list_calls("ACGT") | _list_calls("ID"), _list_calls("AB")
_BASE_LETTERS = {base: 2 * base for base in "ACGT+"} | _IUPAC | {_HETEROZYGOUS: ""}
NOTATIONS = (
    Notation(_BASE_PAIRS, 1, 3),
    Notation(_list_calls("0123", "/|"), 1, 3),
    Notation(_PARENT_PAIRS, 2, 3),
    Notation(_PARENT_PAIRS | {"A": "AA", "B": "BB", _HETEROZYGOUS: "AB"}, 3, 8),
    Notation(_BASE_PAIRS | _BASE_LETTERS, 3, 5),
)
_ALLELES = {call: pair for notation in NOTATIONS for call, pair in notation.alleles.items()}
_NO_CALLS = frozenset(
    {"N", "-", "?", "0", "U", "X", "NC", "NOCALL", "NO CALL", "FAILED"}
    | {call for call, pair in _list_calls("ACGTBN-?.X0").items() if set(pair) & set("N-?.X0")}
    | {call for call, pair in _list_calls("0123.", "/|").items() if "." in pair}
).difference(_ALLELES)


class Marker(NamedTuple):
    call_counts: Counter[str]
    alleles: list[str]

    @property
    def is_polymorphic(self) -> bool:
        return len({frozenset(_ALLELES[call.upper()]) for call in self.call_counts}) > 1


def is_call(text: str) -> bool:
    return text.upper() in _ALLELES


def is_no_call(text: str) -> bool:
    return text.upper() in _NO_CALLS


def drop_no_calls(label_counts: Counter[str]) -> Counter[str]:
    return Counter({text: count for text, count in label_counts.items() if not is_no_call(text)})


@lru_cache(maxsize=4096)
def compute_dose(call: str, other_allele: str, counted_allele: str) -> float:
    """Return NaN unless `call` consists of these alleles."""
    if call.upper() == _HETEROZYGOUS:
        return 1
    pair = _ALLELES.get(call.upper())
    is_valid = pair and set(pair) <= {other_allele, counted_allele}
    return pair.count(counted_allele) if pair and is_valid else np.nan


def parse_marker(label_counts: Counter[str], notation: Notation) -> Marker | None:
    """Return None unless the labels are calls, apart from a few typos in a biallelic marker."""
    calls = Counter(
        {text: count for text, count in label_counts.items() if text.upper() in notation.alleles}
    )
    spellings = {call.upper() for call in calls}
    if not calls or spellings in _SURVEY_ANSWERS:
        return None
    pairs = [notation.alleles[call] for call in spellings]
    alleles = sorted(set("".join(pairs)))
    if len(alleles) == 1 and "" in pairs:
        alleles.append(_HETEROZYGOUS)  # The second allele is never named.
    if typos := label_counts.keys() - calls.keys():
        are_rare = 4 * calls.total() >= 3 * label_counts.total()
        if not (are_rare and len(calls) > 1 and len(alleles) == 2) or all(map(is_call, typos)):
            return None
    return Marker(calls, alleles)


def detect_markers(columns: Mapping[int, Counter[str]]) -> dict[int, Marker]:
    """Find the text columns that hold calls. One column is weak evidence, so they are pooled."""
    remaining, markers = dict(columns), dict[int, Marker]()
    for notation in NOTATIONS:
        parsed = {index: parse_marker(counts, notation) for index, counts in remaining.items()}
        candidates = {index: marker for index, marker in parsed.items() if marker}
        if _has_enough_markers(candidates, remaining, notation):
            markers |= candidates
            remaining = {index: remaining[index] for index in remaining.keys() - candidates.keys()}
    return markers


def _has_enough_markers(
    candidates: Mapping[int, Marker], columns: Mapping[int, Counter[str]], notation: Notation
) -> bool:
    dose_sets = []
    for index, (call_counts, alleles) in candidates.items():
        if len(alleles) == 2:
            doses = {compute_dose(call, *alleles) for call in call_counts}
            if len(doses) == 3 or (len(doses) == 2 and call_counts == columns[index]):
                dose_sets.append(doses)
    has_heterozygote = any(1 in doses for doses in dose_sets)
    min_count = notation.min_marker_count if has_heterozygote else notation.min_inbred_marker_count
    if not any(len(doses) == 3 for doses in dose_sets):
        min_count = max(min_count, 2)  # AA and CA alone could be any category.
    if "A" in notation.alleles:  # Among answers from A to D, few columns have only two levels.
        lettered = sum(len(texts) > 1 and max(map(len, texts)) == 1 for texts in columns.values())
        min_count = max(min_count, lettered // 2 + 1)
    return len(dose_sets) >= min_count
