"""The distinct cells of a table, each parsed once."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow
from pyarrow import compute

from sidefill.core.arrays import Array
from sidefill.ingest.text.formatting import format_label
from sidefill.ingest.text.labels import normalize_case
from sidefill.ingest.text.tokens import Kind, TokenArrays, mask_long_decimals, parse_tokens

_MAX_CACHED_LABELS = 1000
EMPTY_CELL = 0
MASKED_CELL = 1  # replaces a cell that the options `missing` or `missing_in` match


class EncodedFields(NamedTuple):
    """Text fields as indices. Long decimals skip the deduplication, since few repeat."""

    texts: Any  # an Arrow array of the distinct other fields
    numerals: Any  # an Arrow array of the long decimals
    codes: Array  # each field's index in `texts` followed by `numerals`

    @classmethod
    def from_fields(cls, fields: Any) -> Self:
        is_decimal = mask_long_decimals(fields)
        others = fields.filter(~is_decimal) if is_decimal.any() else fields
        encoded = compute.dictionary_encode(others, "encode").combine_chunks()
        codes = np.cumsum(is_decimal, dtype=np.int32) + np.int32(len(encoded.dictionary) - 1)
        codes[~is_decimal] = encoded.indices
        return cls(encoded.dictionary, fields.filter(is_decimal).combine_chunks(), codes)


@dataclass(frozen=True)
class CellPool:
    """A table's distinct strings, followed by its numbers, which may repeat."""

    texts: Any  # an Arrow array, which starts with EMPTY_CELL and MASKED_CELL
    tokens: TokenArrays  # of all entries
    numerals: Any = None  # the numbers' spellings, if they were parsed from text

    @classmethod
    def from_cells(cls, texts: Any, numbers: Array | None = None) -> tuple[Self, Array]:
        """Return the pool, and the index of each of the Arrow `texts`. Null is an empty cell."""
        encoded = compute.dictionary_encode(texts)
        encoded = encoded.combine_chunks() if hasattr(encoded, "chunks") else encoded
        distinct = encoded.dictionary.cast("large_string")
        trimmed, entries = compute.utf8_trim_whitespace(distinct), np.arange(len(distinct))
        if any(trimmed.filter(compute.not_equal(trimmed, distinct)).unique().to_pylist()):
            merged = trimmed.dictionary_encode()
            trimmed, entries = merged.dictionary, np.asarray(merged.indices)
        texts = pyarrow.concat_arrays([pyarrow.array(["", ""], trimmed.type), trimmed])
        tokens = parse_tokens(texts)
        entries = (entries + 2) * (tokens.kinds[entries + 2] != Kind.EMPTY)
        tokens.kinds[MASKED_CELL] = Kind.MISSING
        pool = cls(texts, tokens)
        cells = np.pad(entries, (0, 1)).astype(np.int32).take(encoded.indices.fill_null(-1))
        return pool if numbers is None else pool.append_numbers(numbers), cells

    @classmethod
    def from_blocks(cls, blocks: list[EncodedFields]) -> tuple[Self, Array]:
        """Like `from_cells`, for consecutive blocks of fields. Empties `blocks` to save memory."""
        pool, entries = cls.from_cells(pyarrow.chunked_array([block.texts for block in blocks]))
        cells = np.empty(sum(len(block.codes) for block in blocks), np.int32)
        start, entry_count, chunks = 0, len(pool.texts), []
        while blocks:
            texts, numerals, codes = blocks.pop(0)
            numeral_entries = np.arange(entry_count, entry_count + len(numerals), dtype=np.int32)
            block_entries = np.append(entries[: len(texts)], numeral_entries)
            cells[start : start + len(codes)] = block_entries[codes]
            entries, start = entries[len(texts) :], start + len(codes)
            entry_count += len(numerals)
            chunks.append(numerals.cast("large_string"))
        if entry_count == len(pool.texts):
            return pool, cells
        numerals = pyarrow.concat_arrays(chunks)
        chunks.clear()
        release_arrow_memory()
        return pool.append_numbers(np.asarray(numerals.cast("float64")), numerals), cells

    def append_numbers(self, numbers: Array, numerals: Any = None) -> Self:
        """`numerals` are the numbers as text with a decimal point, if they had that form."""
        kinds = np.full(len(numbers), Kind.NUMBER, np.int8)
        if numerals is None:
            kinds[numbers == np.floor(numbers)] = Kind.INTEGER
        comma_values = numbers if numerals is None else np.broadcast_to(np.nan, len(numbers))
        tokens = TokenArrays(
            np.concatenate([self.tokens.kinds, kinds]),
            np.concatenate([self.tokens.point_values, numbers]),
            np.concatenate([self.tokens.comma_values, comma_values]),
            np.pad(self.tokens.relations, (0, len(numbers))),
            self.tokens.units,
        )
        return replace(self, tokens=tokens, numerals=numerals)

    def copy_entries(self, entries: Array) -> tuple[CellPool, Array]:
        """Return a pool of only these entries, all as strings without units, and their indices."""
        with_reserved = np.append(entries, [EMPTY_CELL, MASKED_CELL])
        kept, indices = np.unique(with_reserved, return_inverse=True)
        *arrays, _ = self.tokens
        tokens = TokenArrays._make([*(array[kept] for array in arrays), {}])
        return CellPool(pyarrow.array(self.get_labels(kept), "large_string"), tokens), indices[:-2]

    def get_values(self, decimal: str | None) -> Array:
        return self.tokens.comma_values if decimal == "," else self.tokens.point_values

    @cached_property
    def _common_labels(self) -> list[str]:
        """A table of genotypes has few strings and many columns, so Arrow's overhead counts."""
        return self.texts[:_MAX_CACHED_LABELS].to_pylist()

    def get_labels(self, entries: Array) -> list[str]:
        if entries.max(initial=0) < len(labels := self._common_labels):
            return [labels[entry] for entry in entries.tolist()]
        is_text = entries < len(self.texts)
        labels = self.texts.take(np.where(is_text, entries, EMPTY_CELL)).to_pylist()
        if len(numbers := entries[~is_text]):
            if self.numerals is None:
                spellings = map(format_label, self.tokens.point_values[numbers].tolist())
            else:
                spellings = self.numerals.take(numbers - len(self.texts)).to_pylist()
            for index, spelling in zip(np.flatnonzero(~is_text).tolist(), spellings, strict=True):
                labels[index] = spelling
        return labels

    def find_texts(self, spellings: Iterable[str], ignore_case: bool = False) -> Array:
        """Return the indices of the strings that are among `spellings`."""
        if not (spellings := [text.lower() if ignore_case else text for text in spellings if text]):
            return np.zeros(0, np.intp)
        texts = compute.utf8_lower(self.texts) if ignore_case else self.texts
        return np.flatnonzero(compute.is_in(texts, pyarrow.array(spellings, texts.type)))

    def mark_levels(self, levels: Collection[str]) -> Self:
        """Reclassify the text that spells one of `levels`, so that it counts as a value."""
        keys, kinds = set(map(normalize_case, levels)), self.tokens.kinds.copy()
        entries = np.flatnonzero((kinds >= Kind.DATE) | (kinds == Kind.PLACEHOLDER))
        is_level = [normalize_case(label) in keys for label in self.get_labels(entries)]
        kinds[entries[np.array(is_level, bool)]] = Kind.LEVEL
        return replace(self, tokens=self.tokens._replace(kinds=kinds))


def release_arrow_memory() -> None:
    """Return Arrow's freed memory to the system, since numpy cannot reuse it."""
    pyarrow.default_memory_pool().release_unused()
