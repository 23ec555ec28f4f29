"""Interpret one column of a table: its type, and what its header means."""

import re
from functools import cached_property
from typing import Literal

import numpy as np

from sidefill.ingest.factors import compute_dispersion
from sidefill.ingest.inference.column_statistics import ColumnStatistics
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.headers import (
    GROUP_MEANINGS,
    REPLICATE_MEANINGS,
    Meaning,
    get_meaning,
    is_entity_header,
    is_header_of,
    is_id_header,
    is_treatment_header,
)
from sidefill.ingest.text.tokens import BINARY_INITIALS, Kind

type DataType = Literal["empty", "integer", "number", "coded", "date", "text"]
"""`coded` is text that is meant as values, such as `<2`, `yes` or one of the `levels`."""

MAX_TREATMENT_LEVELS, _MAX_QUANTITY_LABELS, _MAX_PATTERN_LEVELS = 12, 20, 40
MAX_NAMED_TREATMENT_LEVELS = 30  # More are a continuous dose, or entries to be ranked.
MAX_INSPECTED_COLUMNS = 2000
_MAX_MISSING_ID_FRACTION = 0.4
_SAMPLE_RUNS, _RUN_LENGTH = 50, 100_000  # records, among which millions of ids still repeat
_LEVEL_PATTERNS: dict[Meaning, re.Pattern[str]] = {
    "replicate": re.compile(r"(?i)(r|rep)[\W_]?0?\d|I{1,3}|IV|VI{0,3}"),
    "block": re.compile(r"(?i)(b|blk|block)[\W_]?\d\d?"),
    "season": re.compile(r"(19[5-9]|20[0-4])\d"),
}


class ColumnProfile(ColumnStatistics):
    @cached_property
    def dtype(self) -> DataType:
        present, numerals = self.present_count, self.count_kinds(Kind.INTEGER, Kind.NUMBER)
        integers, texts = self._kind_counts[Kind.INTEGER], self.count_kinds(Kind.DATE)
        if self.declared_levels:
            return "text" if self.has_entity_header else "coded"
        if not present:
            return "empty"
        if self.has_quantity_labels:
            return "text"
        is_design = get_meaning(self.name) in ("subject", "site", "season", "plot", *GROUP_MEANINGS)
        if integers == present or (is_design and self.is_whole):  # pandas writes 1.0 and 2.0
            return "integer"
        is_named = self.has_entity_header or get_meaning(self.name) == "subject"
        if is_named and integers + texts == present and 2 * texts <= present:
            return "text"  # numbered entries beside a named check
        if 2 * numerals >= present:
            return "number"
        if 2 * (numerals + self._kind_counts[Kind.QUANTITY]) > present:
            return "coded" if self.has_few_levels else "number"
        if 2 * texts <= present and texts < present - numerals:
            initials = BINARY_INITIALS.keys() & {label.lower() for label in self.levels}
            if not texts or len(initials) != 1:  # N beside S is north.
                return "coded"
        return "date" if 2 * self._kind_counts[Kind.DATE] > present - numerals else "text"

    @cached_property
    def has_quantity_labels(self) -> bool:
        """Whether a few quantities are labels with no common scale: 24h and 7d, or <6m and >6m."""
        numeral_count = self.count_kinds(Kind.INTEGER, Kind.NUMBER)
        if self.count_kinds(Kind.QUANTITY, Kind.CENSORED) <= numeral_count or self._schema.levels:
            return False
        if self.level_count > _MAX_QUANTITY_LABELS or not self.has_repeats:
            return False
        tokens = self.table.pool.tokens
        units = {tokens.units[j].removesuffix("s") for j in self.entries if j in tokens.units}
        is_exact = self.count_kinds(Kind.INTEGER, Kind.QUANTITY) > 0
        has_both_signs = {-1, 1} <= set(np.sign(tokens.relations[self.entries]).tolist())
        has_text = self.count_kinds(Kind.TEXT) > 1
        return len(units) + (has_text or (has_both_signs and not is_exact)) > 1

    @cached_property
    def meaning(self) -> Meaning | None:
        """The header's meaning, unless the cells contradict it, as under `cv` or `pass`."""
        meaning = get_meaning(self.name)
        if meaning is None and is_treatment_header(self.name):
            is_complete = self.present_count == self.record_count
            return "treatment" if self.has_few_levels and is_complete else None
        if meaning is None and is_header_of("animal", self.name):
            return "subject" if self._holds_tags else None
        if meaning in (None, "timestamp", "comment", "covariate", "value"):
            return meaning
        if self.dtype == "coded":
            is_dose = meaning == "time" and self._kind_counts[Kind.QUANTITY]
            return meaning if meaning == "treatment" or self.declared_levels or is_dose else None
        if self.dtype == "number":
            if meaning == "treatment" and self.level_count > MAX_NAMED_TREATMENT_LEVELS:
                return "covariate"  # a continuous dose
            return meaning if meaning in ("time", "treatment", "position") else None
        return None if self.name.lower() in ("cv", "var") and not self.is_text else meaning

    @property
    def _holds_tags(self) -> bool:
        """Unlike species, tags have digits. Unlike counts, they are positive and evenly used."""
        if self.dtype == "text":
            return all(re.search(r"\d", level) for level in self.levels)
        if self.dtype != "integer" or not (self.has_repeats or self.is_integer_range):
            return False
        return bool(self.numbers.min() > 0 and compute_dispersion(self.codes) <= 0.5)

    @cached_property
    def implied_meaning(self) -> Meaning | None:
        """`meaning`, or else that of levels such as R1, B2 or 2021."""
        if self.meaning or not 1 < self.level_count < min(self.record_count, _MAX_PATTERN_LEVELS):
            return self.meaning
        labels = list(self.label_counts)
        for meaning, pattern in _LEVEL_PATTERNS.items():
            if len(labels) > 1 and all(map(pattern.fullmatch, labels)):
                return None if meaning == "block" and self._may_be_factor_b else meaning
        return None

    @property
    def _may_be_factor_b(self) -> bool:
        """B1 and B2 are no evidence of blocks beside a factor A, or beside named replicates."""
        headers = self.table.headers or []
        return "A" in headers or any(get_meaning(name) in GROUP_MEANINGS for name in headers)

    @property
    def has_entity_header(self) -> bool:
        return bool(self.name) and is_entity_header(self.name)

    @property
    def has_id_header(self) -> bool:
        return bool(self.name) and is_id_header(self.name)

    @property
    def names_subjects(self) -> bool:
        return self.meaning == "subject" or (self.name.lower() == "name" and self.is_text)

    @property
    def names_individuals(self) -> bool:
        return self.meaning == "subject" and is_header_of("individual", self.name)

    @property
    def names_varieties(self) -> bool:
        return self.meaning == "subject" and not is_header_of("individual", self.name)

    @property
    def names_replicates(self) -> bool:
        return self.implied_meaning in REPLICATE_MEANINGS

    @property
    def names_unit(self) -> bool:
        return is_header_of("unit", self.name) and self.is_factor

    @property
    def names_clusters(self) -> bool:
        """Whether it names units or clusters, such as clinics, that have no other design role."""
        return is_header_of("cluster", self.name) and self.is_factor and self.meaning is None

    @property
    def names_subsamples(self) -> bool:
        return is_header_of("subsample", self.name) and self.is_factor

    @property
    def is_text(self) -> bool:
        return self.dtype in ("text", "date")

    @property
    def is_label(self) -> bool:
        """Whether it evidently holds no values."""
        return self.is_text or (self.has_entity_header and self.dtype == "integer")

    @property
    def is_factor(self) -> bool:
        return self.dtype not in ("empty", "number")

    @property
    def may_be_id(self) -> bool:
        """Ids are never empty or fractional, and do not mix counts with censored values."""
        if self.dtype == "coded" and self.count_kinds(Kind.INTEGER, Kind.NUMBER):
            return False
        return self.is_factor and bool(self.entries.all())

    @property
    def is_epoch_time(self) -> bool:
        """Whether it holds seconds or milliseconds since 1970, of the years 1989 to 2065."""
        if self.dtype not in ("integer", "number"):
            return False
        low, high = np.nanmin(self.numbers, initial=np.inf), np.nanmax(self.numbers, initial=0)
        is_in_range = any(6e8 * scale <= low <= high < 3e9 * scale for scale in (1, 1000))
        return is_in_range and self.is_whole

    @property
    def holds_instants(self) -> bool:
        return self.is_epoch_time or 0 < self._kind_counts[Kind.DATE] == self.present_count

    @property
    def is_timestamp(self) -> bool:
        """Whether it holds the instant at which each record was made."""
        has_clock = self.dtype == "date" and not self.has_repeats and ":" in max(self.labels)
        return has_clock or self.meaning == "timestamp"

    @property
    def has_numbered_labels(self) -> bool:
        """The number of a pen or a clinic is a label, and has no slope."""
        is_named = is_header_of("cluster", self.name) or self.has_id_header
        return is_named and self.is_whole and self.has_repeats and len(self.label_counts) > 2

    @property
    def is_counter(self) -> bool:
        """Whether it numbers the records consecutively."""
        if self.dtype != "integer" or self.record_count < 2:
            return False
        # A sample skips records between its runs.
        is_run_end = np.arange(1, self.record_count) % _RUN_LENGTH == 0
        return bool(((np.diff(self.numbers) == 1) | is_run_end).all())

    @property
    def has_few_levels(self) -> bool:
        return self.has_repeats and self.level_count <= MAX_TREATMENT_LEVELS

    @property
    def is_filled(self) -> bool:
        """An id may be written only where it changes, as in merged cells."""
        return not self.is_sparse or self.meaning in ("subject", "site", "season")

    @property
    def has_missing_ids(self) -> bool:
        """One is a mistake, and ids that are written only where they change leave half or more."""
        missing_count = int(np.count_nonzero(self.known_codes < 0))
        return 2 <= missing_count < _MAX_MISSING_ID_FRACTION * self.record_count

    @property
    def is_integer_range(self) -> bool:
        """Whether it holds every integer from its minimum to its maximum, such as 1 to 12."""
        return self.dtype == "integer" and np.ptp(self.numbers) + 1 == self.level_count

    @property
    def counts_from_one(self) -> bool:
        return self.is_integer_range and self.numbers.min() == 1


def profile_columns(table: RawTable, schema: ReadSchema) -> list[ColumnProfile]:
    """A very long table is represented by evenly spaced runs of consecutive records."""
    table = filled if (filled := table.drop_empty_rows()).shape[0] else table
    if table.shape[0] > _SAMPLE_RUNS * _RUN_LENGTH:
        starts = np.linspace(0, table.shape[0] - _RUN_LENGTH, _SAMPLE_RUNS).astype(np.intp)
        table = table.take_rows((starts[:, None] + np.arange(_RUN_LENGTH)).ravel())
    return [ColumnProfile(table, index, schema) for index in range(table.shape[1])]
