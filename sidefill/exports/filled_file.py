"""Write imputations into Y's own file, in its format and layout."""

import gzip
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sidefill.core.arrays import Array, iterate_groups
from sidefill.errors import InputError
from sidefill.exports.editors.interface import Editor
from sidefill.exports.editors.text import TextEditor
from sidefill.exports.fill_issues import FillTally
from sidefill.exports.frames import ColumnEdit
from sidefill.exports.imputed_values import (
    FillStatistic,
    ImputedValues,
    estimate_censored,
    predict_column,
)
from sidefill.exports.matching import (
    is_censored_label,
    match_censored,
    require_fitted_values,
    strip_relation,
)
from sidefill.exports.stored_values import Examples, encode_cells
from sidefill.ingest.dataset import Description
from sidefill.ingest.limits import Limits
from sidefill.ingest.locate import SourceCells, locate_cells
from sidefill.ingest.sources.loader import decompress, detect_format
from sidefill.issues import Issue
from sidefill.queries.imputations import draw_imputations
from sidefill.schemas.queries import ImputationsRequest
from sidefill.stored_fit import StoredFit

_SUFFIXES = {
    "text": ".csv",
    "xlsx": ".xlsx",
    "parquet": ".parquet",
    "sav": ".sav",
    "dta": ".dta",
    "xport": ".xpt",
}
_MAX_FALLBACK_EXAMPLES = 1000  # from other columns, for one that has no observed cell
_CENSORED_DIGITS = 3  # significant digits, since an estimate may be far below the other values


class FilledFile(NamedTuple):
    content: bytes
    filled_count: int
    issues: list[Issue]


def require_writable(content: bytes, limits: Limits) -> None:
    if (file_format := detect_format(decompress(content, limits))) not in _SUFFIXES:
        raise InputError(
            f"Cannot write a .{file_format} file. Save it as CSV, xlsx, Parquet or a SAS "
            "transport file, or use the completed table of a fit.",
            code="unwritable_file",
        )


def fill_file(
    content: bytes, fit: StoredFit, statistic: FillStatistic, limits: Limits
) -> FilledFile:
    """Impute the missing and the censored cells of the file that `fit` was made from."""
    filler = _CellFiller(content, fit, statistic, limits)
    return filler.fill_cells(
        ImputedValues.from_fit(fit, statistic), estimate_censored(fit, statistic)
    )


def draw_filled_files(
    content: bytes, fit: StoredFit, request: ImputationsRequest, limits: Limits
) -> Iterator[FilledFile]:
    """Like `fill_file`, with one copy of the file for each imputation."""
    filler = _CellFiller(content, fit, None, limits)
    filler.require_distinct_cells()
    for matrix in draw_imputations(fit, request):
        estimates = matrix[fit.censored.indices] if fit.censored else np.empty(0)
        yield filler.fill_cells(ImputedValues(matrix), estimates)


def detect_suffix(content: bytes, limits: Limits) -> str:
    """Return the usual file name suffix of a writable file."""
    uncompressed = decompress(content, limits)
    return _SUFFIXES[detect_format(uncompressed)] + ".gz" * (uncompressed != content)


def _open_editor(content: bytes, source: SourceCells, description: Description) -> Editor:
    """The imports are deferred, since they are slow and pyreadstat is optional."""
    match file_format := detect_format(content):
        case "text":
            return TextEditor(content, source)
        case "xlsx":
            from sidefill.exports.editors.workbook import WorkbookEditor

            return WorkbookEditor(content, source.sheet)
        case "parquet":
            from sidefill.exports.editors.parquet import ParquetEditor

            return ParquetEditor(content)
    from sidefill.exports.editors.statistical import StatisticalEditor

    encoding = (description.reading or {}).get("y", {}).get("encoding")
    return StatisticalEditor(content, file_format, encoding)


class _CellFiller:
    """`records` and `value_column` index the n × v cells of `source`."""

    def __init__(
        self, content: bytes, fit: StoredFit, statistic: FillStatistic | None, limits: Limits
    ) -> None:
        """`statistic` is None for draws. A column that the fit lacks is then left unfilled."""
        if fit.description.reading is None:
            raise InputError(
                "This fit was not made from a file. Use its completed table.", code="file_mismatch"
            )
        self._content, self._uncompressed = content, decompress(content, limits)
        require_writable(self._uncompressed, limits)
        self._source = source = locate_cells(self._uncompressed, fit.description, limits)
        require_fitted_values(source, fit)
        self._fit, self._statistic = fit, statistic
        self._rows = source.row_indices[source.row_codes]
        self._is_long = fit.description.reading.get("y_layout") == "long"

    def require_distinct_cells(self) -> None:
        """An imputation has one value for each cell, and none for a cell's single replicates."""
        source = self._source
        keys = source.row_codes * len(source.column_ids) + source.column_codes.T
        if len(np.unique(keys)) < keys.size:
            raise InputError(
                "count needs one record for each cell, but this long table has replicates. If its "
                "ids are clusters, set the reading options y_layout=wide and roles.NAME=group.",
                code="unsupported_data",
            )

    def fill_cells(self, completed: ImputedValues, estimates: Array) -> FilledFile:
        """`estimates` are those of the fit's censored observations."""
        self._completed, self._estimates, self._tally = completed, estimates, FillTally()
        self._editor = _open_editor(self._uncompressed, self._source, self._fit.description)
        for value_column in range(len(self._source.source_columns)):
            self._fill_column(value_column)
        content, filled_count = self._content, self._tally.filled_count
        if filled_count:
            content = self._editor.serialize_file()
            if self._uncompressed != self._content:
                content = gzip.compress(content, mtime=0)
        has_stale_formulas = bool(filled_count) and self._editor.contains_formulas()
        issues = self._tally.list_issues(self._is_long, has_stale_formulas)
        return FilledFile(content, filled_count, issues)

    def _fill_column(self, value_column: int) -> None:
        """In a long table, one value column holds several of Y's columns."""
        source, is_missing = self._source, self._source.is_missing[:, value_column]
        if not (is_missing.any() or self._fit.censored):
            return
        labels = np.array(source.labels(value_column), object)
        censored_indices = match_censored(source, value_column, labels, self._fit)
        is_censored = censored_indices >= 0
        labels[is_censored] = [strip_relation(label) for label in labels[is_censored]]
        is_exact = ~is_missing & ~is_censored
        for code, records in iterate_groups(source.column_codes[:, value_column]):
            missing, censored = records[is_missing[records]], records[is_censored[records]]
            if not (len(missing) or len(censored)):
                continue
            observed = records[is_exact[records]]
            if not len(observed):
                observed = np.flatnonzero(is_exact)[:_MAX_FALLBACK_EXAMPLES]
            examples = self._read_examples(
                observed if len(observed) else censored, value_column, labels
            )
            if len(censored):
                self._fill_censored(censored, censored_indices[censored], examples)
            if len(missing):
                self._fill_missing(missing, code, len(missing) == len(records), examples)

    def _fill_censored(self, records: Array, indices: Array, examples: Examples) -> None:
        estimates = self._estimates[indices]
        magnitude = np.abs(estimates[estimates != 0]).min(initial=np.inf)
        decimals = int(np.clip(_CENSORED_DIGITS - 1 - np.floor(np.log10(magnitude)), 0, 99))
        imputed = ImputedValues(estimates, estimates)  # as means, which are not made integers
        self._tally.censored_count += self._write_cells(records, imputed, examples, decimals)

    def _fill_missing(self, records: Array, code: int, is_empty: bool, examples: Examples) -> None:
        """`code` indexes `column_ids`, and `is_empty` is true if the file has no value there."""
        source, is_fitted = self._source, self._rows[records] >= 0
        unfitted_ids = [source.row_ids[row] for row in source.row_codes[records[~is_fitted]]]
        self._tally.unfitted_rows.update(unfitted_ids)
        if not len(records := records[is_fitted]):
            return
        rows, column_id = self._rows[records], source.column_ids[code]
        if (column := source.column_indices[code]) >= 0:
            examples = examples._replace(name=self._fit.description.columns.ids[column])
            self._write_cells(records, self._completed.select_cells(rows, column), examples)
        elif (
            is_empty
            and self._statistic
            and (imputed := predict_column(self._fit, rows, column_id, self._statistic))
        ):
            if count := self._write_cells(records, imputed, examples):
                self._tally.predicted_columns[column_id] += count
        else:
            self._tally.unfitted_columns[column_id] += len(records)

    def _read_examples(self, records: Array, value_column: int, labels: Array) -> Examples:
        source = self._source
        column, rows = int(source.source_columns[value_column]), source.first_rows[records]
        own_labels = labels[records].tolist()
        cells = [
            label if cell is None or is_censored_label(cell) else cell
            for cell, label in zip(self._editor.read_cells(rows, column), own_labels, strict=True)
        ]
        if not cells and isinstance(self._editor, TextEditor):
            cells = [""]  # so that imputations are formatted as text, with the decimal mark
        fit_columns = source.column_indices[source.column_codes[records, value_column]]
        name = next((self._fit.description.columns.ids[j] for j in fit_columns if j >= 0), "")
        return Examples(name, column, rows, cells, own_labels, source.values[records, value_column])

    def _write_cells(
        self, records: Array, imputed: ImputedValues, examples: Examples, min_decimals: int = 0
    ) -> int:
        """Return the number of cells that were written."""
        cells = encode_cells(imputed, examples, self._fit.description, min_decimals)
        edit = ColumnEdit(examples.column, self._source.first_rows[records], cells)
        skipped = self._editor.write_cells(edit, examples.rows)
        self._tally.skipped.update(skipped)
        self._tally.filled_count += len(records) - len(skipped)
        return len(records) - len(skipped)
