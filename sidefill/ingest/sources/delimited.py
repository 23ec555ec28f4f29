"""Parse delimited text of any size with pyarrow."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import compute, csv

from sidefill.core.arrays import Array
from sidefill.ingest.pool import CellPool, EncodedFields, release_arrow_memory
from sidefill.ingest.reporting import Suggestion, create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.quotes import escape_unpaired_quotes
from sidefill.ingest.table import RawTable
from sidefill.system.allocator import trim_heap

# The comma is last, so it loses ties: it may also be a decimal mark.
_DELIMITERS = ("::", "\t", ";", "|", ",", " ")
_DETECTED_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SUGGESTED_ENCODINGS = ("cp1250", "cp1251", "cp1252", "gbk", "cp932", "cp949")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_DECLARED_DELIMITER = re.compile(r'"?sep=([^"\n])"?[,;]*(?=\n)')  # Excel's first line
_MIN_SAMPLE_RECORDS, _SAMPLE_RECORDS, _SAMPLE_CHARACTERS = 40, 200, 2**22
_BLOCK_BYTES, _MAX_BLOCK_BYTES = 2**21, 2**30
_BATCH_CHARACTERS = 2**24  # of text that is split and encoded at once
_MAX_PADDING_RATIO = 20
_CELLS_PER_LINE = 10  # the minimum that a line counts for if it may have an id, which takes memory
_END_OF_RECORD = "\x1e"  # whitespace, so it is trimmed to an empty cell


class _Records(NamedTuple):
    fields: EncodedFields  # including each _END_OF_RECORD
    lengths: Array  # of each record, in `fields`
    field_counts: Array
    line_counts: Array
    is_closed: bool  # whether the text ends outside quotes


def load_delimited(content: bytes, schema: ReadSchema) -> tuple[RawTable, ReadSchema]:
    text, encoding = decode_text(content, schema.encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    text = unicodedata.normalize("NFC", text)
    delimiter = schema.delimiter
    if declaration := _DECLARED_DELIMITER.match(text):
        delimiter, text = delimiter or declaration[1], text[declaration.end() :]
    text = text if text.endswith("\n") else text + "\n"
    delimiter = delimiter or _infer_delimiter(text)
    line_count, delimiter_count = text.count("\n"), text.count(delimiter)
    min_cell_count = _CELLS_PER_LINE * min(line_count, schema.limits.entities)
    schema.limits.check_cells(schema.name, max(delimiter_count + line_count, min_cell_count))
    if delimiter_count >= schema.limits.entities:
        lines = islice(re.finditer(".*\n", text), _SAMPLE_RECORDS)
        schema.limits.check_width(schema.name, max(line[0].count(delimiter) for line in lines))
    batches = _parse_batches(text, delimiter)
    if sum(len(batch.lengths) for batch in batches) < line_count and not schema.multiline:
        text, literal_lines = escape_unpaired_quotes(text, delimiter, schema.multiline)
        if literal_lines:
            suggestion = Suggestion("Does a field span these lines?", "multiline", True)
            report_issue(
                "unpaired_quote",
                f"a quote on line {literal_lines[0]} is not closed on that line, and is read as an "
                f"ordinary character ({len(literal_lines):,} in all).",
                suggestion if schema.multiline is None and not schema.is_stored else None,
            )
            batches = _parse_batches(text, delimiter)
    if not batches[-1].is_closed:
        raise create_error("invalid_file", "a quoted field is never closed. Add its closing quote.")
    del text
    return _build_table(batches), schema.update(encoding=encoding, delimiter=delimiter)


def decode_text(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text and its encoding."""
    question = Suggestion("Which encoding is it?", "encoding", *_SUGGESTED_ENCODINGS)
    encoding = encoding or _detect_encoding(content)
    if encoding is None:
        message = "the file is not text in UTF-8, UTF-16 or cp1252, nor any other known format."
        raise create_error("unknown_encoding", message, question)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise create_error("unknown_encoding", f"the file is not {encoding}.", question) from error
    search_end = len(text) if "\x00" in text or _END_OF_RECORD in text else 2**16
    if match := _CONTROL_CHARACTER.search(text, 0, search_end):
        raise create_error(
            "invalid_file",
            f"line {text.count('\n', 0, match.start()) + 1} holds the control character "
            f"{match[0]!r}. Remove it, unless the file is not text. It is not xlsx, Parquet, .npy, "
            "Matrix Market, SPSS, Stata or SAS either.",
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding  # DOS ends a file with \x1a.


def _detect_encoding(content: bytes) -> str | None:
    # The detector alone prefers cp1252 to valid UTF-8 that has symbols such as ≤.
    with suppress(UnicodeDecodeError):
        if "\x00" not in content.decode():
            return "utf-8"
    import charset_normalizer

    matches = charset_normalizer.from_bytes(content, cp_isolation=_DETECTED_ENCODINGS)
    # A short text in cp1252 is also valid UTF-16, as Chinese, which the detector would prefer.
    match = min(matches, key=lambda candidate: candidate.encoding != "cp1252", default=None)
    if match and match.encoding == "cp1252":
        suggestion = Suggestion("Are names wrong?", "encoding")
        report_issue("encoding", "not UTF-8, so read as cp1252.", suggestion)
    return match.encoding.replace("_", "-") if match else None


def _parse_batches(text: str, delimiter: str) -> list[_Records]:
    """Parse some lines at a time to save memory, unless a quoted field spans lines."""
    batches, start = [], 0
    while start < len(text):
        stop = text.find("\n", start + _BATCH_CHARACTERS) + 1 or len(text)
        batches.append(batch := _parse_records(text[start:stop], delimiter))
        if stop - start < len(text) and (not batch.is_closed or batch.line_counts.max() > 1):
            return [_parse_records(text, delimiter)]
        start = stop
    return batches


def _parse_records(text: str, delimiter: str) -> _Records:
    texts, record_ends = _split_fields(text, delimiter)
    lengths = np.diff(record_ends, prepend=-1).astype(np.int32)
    is_closed = len(record_ends) > 0 and record_ends[-1] == len(texts) - 1
    line_counts = np.ones(len(lengths), np.int32)
    if is_closed and '"' in text and len(lengths) < text.count("\n"):
        breaks = np.asarray(compute.count_substring(texts, "\n").fill_null(0))
        line_counts += np.add.reduceat(breaks, record_ends - lengths + 1)
    field_counts = lengths - 1
    single = np.flatnonzero(field_counts == 1)  # A blank line has no field, unlike `""`.
    field_counts[single] = np.asarray(texts.take(record_ends[single] - 1).is_valid())
    return _Records(EncodedFields.from_fields(texts), lengths, field_counts, line_counts, is_closed)


def _split_fields(text: str, delimiter: str) -> tuple[Any, Array]:
    """Return all fields in Arrow, with _END_OF_RECORD after each record, and the indices of those.

    The text is parsed as one column with a field on each line, so records may differ in length.
    """
    has_quotes = '"' in text
    if delimiter == " ":
        text = re.sub("  +", " ", text).replace(" \n", "\n").replace("\n ", "\n").removeprefix(" ")
    elif has_quotes and f'{delimiter} "' in text:
        # Match whole quoted fields, so that a space before an escaped quote is kept.
        text = re.sub(rf'(?m)(^|{re.escape(delimiter)}) *("(?:[^"]++|"")*+")', r"\1\2", text)
    record_end = f"\n{_END_OF_RECORD}\n"
    content = text.encode().replace(b"\n", record_end.encode()).replace(delimiter.encode(), b"\n")
    # Blocks are parsed in parallel, but a quoted field, which may be unclosed, must fit in one.
    block_size = min(len(content), _MAX_BLOCK_BYTES) if has_quotes else _BLOCK_BYTES
    texts = csv.read_csv(
        pyarrow.BufferReader(content),
        csv.ReadOptions(column_names=["field"], block_size=block_size),
        csv.ParseOptions(delimiter="\x01", newlines_in_values=has_quotes, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types={"field": pyarrow.string()},
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
            check_utf8=False,
        ),
    )["field"]
    record_ends = np.flatnonzero(compute.equal(texts, _END_OF_RECORD).fill_null(False))
    if has_quotes and len(texts) < content.count(b"\n"):  # Restore the text inside quotes.
        for old, new in ((record_end, "\r"), ("\n", delimiter), ("\r", "\n")):
            texts = compute.replace_substring(texts, old, new)
    return texts, record_ends


def _infer_delimiter(text: str) -> str:
    """Choose the delimiter under which the largest fraction of records have one width."""
    lines = text[:_SAMPLE_CHARACTERS].split("\n", _SAMPLE_RECORDS)[:_SAMPLE_RECORDS]
    lines = lines[: _MIN_SAMPLE_RECORDS + 2**16 // (1 + max(map(len, lines)))]
    sample = re.sub(r"([<>≤≥]=?) +", r"\1", "\n".join(filter(str.strip, lines)) + "\n")
    best, best_score = ",", 0.0
    for delimiter in filter(sample.__contains__, _DELIMITERS):
        escaped = escape_unpaired_quotes(sample, delimiter, None)[0]
        widths = Counter(_parse_records(escaped, delimiter).field_counts.tolist())
        counts = [count for width, count in widths.items() if width > 1]
        # Ragged lines count for half, so that the error can name them.
        score = (max(counts, default=0) + sum(counts)) / (2 * widths.total())
        is_part_of_id = delimiter == "::" and max(widths) < 3
        is_part_of_text = delimiter == " " and not best_score <= 0.5 < score
        if best == "," and "," not in lines[0] and len(widths) == 1 and max(widths) > 2:
            is_part_of_text = False  # The commas under such a header are decimal marks.
        if score > best_score and not (is_part_of_id or is_part_of_text):
            best, best_score = delimiter, score
    if best not in (",", "\t"):
        report_issue("delimiter", f"fields are separated by {best!r}.")
    return best


def _build_table(batches: list[_Records]) -> RawTable:
    """Empties `batches` to save memory."""
    lengths, field_counts, line_counts = (
        np.concatenate([getattr(batch, name) for batch in batches])
        for name in ("lengths", "field_counts", "line_counts")
    )
    blocks = [batch.fields for batch in batches]
    batches.clear()
    pool, entries = CellPool.from_blocks(blocks)
    if len(entries) > _BATCH_CHARACTERS:  # The batches' memory is too fragmented for reuse.
        release_arrow_memory()
        trim_heap()
    shape = len(lengths), int(lengths.max())
    if shape[0] * shape[1] > _MAX_PADDING_RATIO * max(len(entries), 2**20):
        message = f"record {lengths.argmax() + 1} has {shape[1] - 1:,} fields, far more than most."
        raise create_error("ragged_line", message)
    cells = entries
    if len(entries) < shape[0] * shape[1]:
        cells = np.zeros(shape, np.int32)
        first_full = len(lengths) - int(np.argmax(np.pad(lengths[::-1], (0, 1)) < shape[1]))
        # Only the records up to the last short one need a mask.
        offset = int(lengths[:first_full].sum())
        cells[:first_full][np.arange(shape[1]) < lengths[:first_full, None]] = entries[:offset]
        cells[first_full:] = entries[offset:].reshape(-1, shape[1])
    last_lines = np.cumsum(line_counts, dtype=np.int32)
    return RawTable.from_cells(
        pool,
        cells.reshape(shape)[:, :-1],
        is_grid=True,
        line_numbers=np.column_stack([last_lines - line_counts + 1, last_lines]),
        field_counts=field_counts,
    )
