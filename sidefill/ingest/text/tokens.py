"""Classify each distinct string of a table once, and parse it under both decimal marks."""

import re
import string
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sidefill.core.arrays import Array
from sidefill.core.data import ABOVE, AT_LEAST, AT_MOST, BELOW, EXACT
from sidefill.ingest.text.dates import DATE_PATTERN


class Kind(IntEnum):
    """The order matters: blank kinds come first, then values, then text."""

    EMPTY = 0
    MISSING = 1  # NA, null
    PLACEHOLDER = 2  # -, ?, n.d., which usually mean missing
    INTEGER = 3
    NUMBER = 4
    QUANTITY = 5  # 33 kg, $12, 51%
    CENSORED = 6  # <0.01, <LOD
    LEVEL = 7  # yes, absent, or one of the option `levels`
    DATE = 8
    TEXT = 9


MAX_MAGNITUDE = 1e100  # Sums of squares must stay finite.
MIN_WEIGHT = 1 / MAX_MAGNITUDE
BINARY_LEVELS = {"no": 0, "yes": 1, "absent": 0, "present": 1}
BINARY_INITIALS = {"n": 0, "y": 1}
RELATION_SIGNS = {BELOW: "<", AT_MOST: "≤", EXACT: "", AT_LEAST: "≥", ABOVE: ">"}

_MAX_TOKEN_LENGTH = 64  # Longer text is never a value, which also bounds the matching time.
_MISSING = {"na", "n/a", "nan", "-nan", "null", ".", "#n/a", "<na>", "nat", "\\n"}
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf}
_CONSTANTS |= {"+inf": np.inf, "-inf": -np.inf, "-infinity": -np.inf}
_PLACEHOLDER = re.compile(
    r"(?i)[-–—−]{1,3}|\?{1,3}|\*|\.{2,3}|…|n\.? ?[ad]\.|n[./]d|#(div/0!|value!|num!|ref!|null!|nv)"
)
_RELATIONS = {"<": BELOW, "≤": AT_MOST, "<=": AT_MOST, "=<": AT_MOST}
_RELATIONS |= {">": ABOVE, "≥": AT_LEAST, ">=": AT_LEAST, "=>": AT_LEAST}
_CHARACTER_VARIANTS = str.maketrans("＜﹤＞﹥＝≦⩽≧⩾−\u00a0\u202f\u2009’μ", "<<>>=≤≤≥≥-   'µ")
_CHARACTER_VARIANTS |= str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_UNSTATED_LIMIT = re.compile(r"(?i)|[a-z]?(lo[dqr]|dl|rl|ql|l[dq])|(detection )?limit")
_BASE_UNIT = (
    r"([kmµunpcd]?(g|m|l|L|M|s|mol)|K[gG]|t|q|dt|ha|ac|bu|lbs?|oz|ft|in|mi|mins?|secs?|h|hrs?|d|"
    r"(hour|day|week|month|year)s?|yrs?|pp[mb]|°[CF]?|k?(Pa|Hz|J|W|V|cal)|mmHg|bpm|[kMG]B)[23²³]?"
)
_DECORATED_NUMBER = re.compile(
    r"(?P<relation>[<>]=?|=[<>]|[≤≥])? *(?P<currency>[$€£¥])? *(?P<number>[-+.,'\d eE]*?)"
    rf" *(?P<unit>[%$€£¥]|{_BASE_UNIT}(/{_BASE_UNIT})*)?"
)
_NUMERALS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{separators}]\d{{2,3}})*[{separators}]\d{{3}})(\{mark}\d*)?"
        rf"|\{mark}\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, separators in ((".", ", '"), (",", ". '"))
}
# Arrow matches these against all strings, so that Python parses only the unusual ones.
_SIMPLE_NUMERAL = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_GROUPED_NUMERAL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_INTEGER = r"^-?\d{1,18}$"
_EVIDENT_TEXT = r"^[A-Za-z](.*\d|.{8})"


class Token(NamedTuple):
    kind: Kind
    point_value: float = np.nan  # with "." as the decimal mark
    comma_value: float = np.nan
    relation: int = EXACT
    unit: str = ""

    def get_value(self, decimal: str | None) -> float:
        return self.comma_value if decimal == "," else self.point_value


class TokenArrays(NamedTuple):
    """The fields of `Token` for many strings."""

    kinds: Array
    point_values: Array
    comma_values: Array
    relations: Array
    units: dict[int, str]  # by index, where there is one


def parse_token(text: str) -> Token:
    if not text:
        return Token(Kind.EMPTY)
    if len(text) > _MAX_TOKEN_LENGTH:
        return Token(Kind.TEXT)
    if (lowercase := text.lower()) in _MISSING:
        return Token(Kind.MISSING)
    if _PLACEHOLDER.fullmatch(text):
        return Token(Kind.PLACEHOLDER)
    if lowercase in _CONSTANTS:
        return Token(Kind.NUMBER, _CONSTANTS[lowercase], _CONSTANTS[lowercase])
    if lowercase in BINARY_LEVELS or lowercase in BINARY_INITIALS:
        return Token(Kind.LEVEL)
    if DATE_PATTERN.fullmatch(text):
        return Token(Kind.DATE)
    text = text.translate(_CHARACTER_VARIANTS)
    if match := _DECORATED_NUMBER.fullmatch(text):
        point, comma = (_parse_numeral(match["number"], mark) for mark in ".,")
        if point == point or comma == comma:
            relation = _RELATIONS.get(match["relation"], EXACT)
            unit = match["currency"] or match["unit"] or ""
            kind = Kind.INTEGER if re.match(_INTEGER, text) else Kind.NUMBER
            kind = Kind.CENSORED if relation else Kind.QUANTITY if unit else kind
            return Token(kind, point, comma, relation, unit)
    if text[0] in "<>≤≥" and _UNSTATED_LIMIT.fullmatch(text.lstrip("<>≤≥= ")):
        return Token(Kind.CENSORED)
    return Token(Kind.TEXT)


def _parse_numeral(text: str, decimal: str) -> float:
    if not _NUMERALS[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", text).replace(",", "."))


def parse_tokens(texts: Any) -> TokenArrays:
    """Apply `parse_token` to an Arrow array of strings."""
    from pyarrow import compute

    kinds = np.full(len(texts), Kind.TEXT, np.int8)
    values = {mark: np.full(len(texts), np.nan) for mark in ".,"}
    tokens = TokenArrays(kinds, values["."], values[","], np.zeros(len(texts), np.int8), {})

    is_numeral = match_texts(texts, _SIMPLE_NUMERAL)
    numerals = texts.filter(is_numeral)
    has_comma = np.asarray(compute.match_substring(numerals, ","))
    with_points = compute.replace_substring(numerals, ",", ".") if has_comma.any() else numerals
    numbers = np.asarray(with_points.cast("float64"))
    has_mark = np.asarray(compute.match_substring(with_points, "."))
    is_short = np.asarray(compute.binary_length(numerals)) <= len("-123.456")
    is_grouped = match_texts(numerals, _GROUPED_NUMERAL, has_mark & is_short)
    ungrouped = np.rint(np.where(is_grouped, numbers, np.nan) * 1000)
    values["."][is_numeral] = np.where(has_comma, ungrouped, numbers)
    values[","][is_numeral] = np.where(has_mark & ~has_comma, ungrouped, numbers)
    is_integer = match_texts(numerals, _INTEGER, ~has_mark)
    kinds[is_numeral] = np.where(is_integer, Kind.INTEGER, Kind.NUMBER)

    may_be_date = match_texts(texts, r"\d\d", ~is_numeral)  # The next pattern is slow to compile.
    is_date = match_texts(texts, f"^(?i:{DATE_PATTERN.pattern})$", may_be_date)
    kinds[is_date] = Kind.DATE
    is_open = ~is_numeral & ~is_date
    indices = np.flatnonzero(is_open & ~match_texts(texts, _EVIDENT_TEXT, is_open))
    for index, text in zip(indices.tolist(), texts.take(indices).to_pylist(), strict=True):
        kind, point, comma, relation, unit = parse_token(text)
        if kind != Kind.TEXT:
            kinds[index], tokens.relations[index] = kind, relation
            values["."][index], values[","][index] = point, comma
        if unit:
            tokens.units[index] = unit
    return tokens


def mask_long_decimals(texts: Any) -> Array:
    """Mask the Arrow strings such as 5.123456, which are too long to be grouped thousands."""
    from pyarrow import compute

    lengths = np.asarray(compute.binary_length(texts).fill_null(0))
    is_decimal = lengths >= len("1234.567")
    if is_decimal.any():
        unsigned = compute.ascii_ltrim(texts.filter(is_decimal), "-")
        unsigned_lengths = np.asarray(compute.binary_length(unsigned))
        has_one_point = np.asarray(compute.equal(compute.ascii_trim(unsigned, string.digits), "."))
        is_long = (unsigned_lengths >= len("1234.567")) & (
            lengths[is_decimal] - unsigned_lengths <= 1
        )
        is_decimal[is_decimal] = has_one_point & is_long
    return is_decimal


def match_texts(texts: Any, pattern: str, mask: Array | None = None) -> Array:
    """Mask the strings of an Arrow array that match an RE2 pattern, among those in `mask`."""
    from pyarrow import compute

    if mask is None:
        return np.array(compute.match_substring_regex(texts, pattern))
    matches = mask.copy()
    if mask.any():
        matches[mask] = match_texts(texts.filter(mask), pattern)
    return matches


def is_numeral(text: str) -> bool:
    return Kind.INTEGER <= parse_token(text).kind <= Kind.NUMBER


def is_text(text: str) -> bool:
    """Return whether `text` is neither blank nor a bare number."""
    return parse_token(text).kind > Kind.NUMBER


def mask_values(kinds: Array) -> Array:
    return (kinds >= Kind.INTEGER) & (kinds <= Kind.LEVEL)
