"""Load SPSS, Stata and SAS files, with their value labels and declared missing values."""

import io
from collections import Counter
from typing import Any

import pandas as pd

from sidefill.ingest.limits import Limits
from sidefill.ingest.reporting import create_error, report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.text.formatting import format_id, quote_list

_MAX_ROWS_PER_BYTE = 100

_ORDINAL_MEASURE = "ordinal"  # a measurement level of SPSS, and not the family


def load_statistical_frame(content: bytes, file_format: str, schema: ReadSchema) -> pd.DataFrame:
    frame, metadata = read_statistical_file(content, file_format, schema.limits, schema.encoding)
    if declared := [*metadata.missing_ranges, *metadata.missing_user_values]:
        message = f"the file's declared missing values are applied in {quote_list(declared)}."
        report_issue("missing_code", message)
    frame = mask_declared_missing(frame, metadata)
    labelled = {
        name: labels for name in frame if (labels := get_value_labels(frame[name], metadata))
    }
    for name, labels in labelled.items():
        is_ordered = metadata.variable_measure.get(name) == _ORDINAL_MEASURE
        frame[name] = pd.Categorical(frame[name].map(labels), list(labels.values()), is_ordered)
    if labelled:
        names = quote_list(list(map(str, labelled)))
        report_issue("value_labels", f"the file's value labels replace the codes in {names}.")
    return frame


def read_statistical_file(
    content: bytes, file_format: str, limits: Limits, encoding: str | None = None, **options: Any
) -> tuple[pd.DataFrame, Any]:
    """Return the stored cells and pyreadstat's metadata. `options` are pyreadstat's."""
    try:
        import pyreadstat
    except ImportError:
        raise create_error(
            "missing_dependency",
            f"reading a .{file_format} file needs the extra `stats`. Run `pip install pyreadstat`, "
            "or save the file as CSV.",
        ) from None
    read = getattr(pyreadstat, f"read_{file_format}")
    options |= {"encoding": encoding} | ({} if file_format == "xport" else {"user_missing": True})
    header = read(io.BytesIO(content), metadataonly=True, **options)[1]
    # pyreadstat allocates the declared rows, whether or not the file has them.
    row_count, max_rows = header.number_rows or 0, _MAX_ROWS_PER_BYTE * len(content)
    limits.check_cells("The file", row_count * header.number_columns)
    limits.check_declared_size("The file", row_count, max_rows)
    if not row_count:
        max_rows = min(max_rows, limits.cells // max(header.number_columns, 1) + 1, 2**30)
        options["row_limit"] = max_rows
    frame, metadata = read(io.BytesIO(content), **options)
    limits.check_cells("The file", frame.size)
    return frame, metadata


def mask_declared_missing(frame: pd.DataFrame, metadata: Any) -> pd.DataFrame:
    frame = frame.copy()
    for name, ranges in metadata.missing_ranges.items():
        for bounds in ranges:
            is_code = frame[name].dropna().between(bounds["lo"], bounds["hi"])
            frame[name] = frame[name].mask(is_code.reindex(frame.index, fill_value=False))
    for name, codes in metadata.missing_user_values.items():
        frame[name] = frame[name].mask(frame[name].isin(codes)).infer_objects()
    return frame


def get_value_labels(column: pd.Series[Any], metadata: Any) -> dict[Any, str]:
    """Return a distinct label for each code in use, ascending, or none if any code lacks one."""
    declared = metadata.variable_value_labels.get(column.name)
    if not declared:
        return {}
    labels = {code: format_id(declared.get(code)) for code in sorted(column.dropna().unique())}
    if not all(labels.values()):
        return {}
    counts = Counter(label.casefold() for label in labels.values())
    return {
        code: label if counts[label.casefold()] == 1 else f"{label} ({format_id(code)})"
        for code, label in labels.items()
    }
