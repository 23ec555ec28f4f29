"""Write imputations into a copy of a pandas or polars frame."""

from collections.abc import Iterator
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sidefill.core.arrays import Array
from sidefill.exports.formatting import format_cells
from sidefill.exports.imputed_values import ImputedValues
from sidefill.ingest.dataset import Description
from sidefill.ingest.frame import list_column_names
from sidefill.ingest.sources.binary import create_arrow_table


class ColumnEdit(NamedTuple):
    """New cells for one column. `column` and `rows` are indices."""

    column: int
    rows: Array
    cells: list[Any]


def merge_edits(edits: list[ColumnEdit]) -> Iterator[ColumnEdit]:
    """Yield one edit for each column, so that each is copied once."""
    get_column = attrgetter("column")
    for column, group in groupby(sorted(edits, key=get_column), get_column):
        _, rows, cells = zip(*group, strict=True)
        yield ColumnEdit(column, np.concatenate(rows), list(chain.from_iterable(cells)))


def convert_to_pandas(frame: Any) -> pd.DataFrame | None:
    """Return None unless `frame` is a pandas or a polars frame."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if not any(base.__module__.startswith("polars.dataframe") for base in type(frame).__mro__):
        return None
    converted = create_arrow_table(frame).to_pandas(integer_object_nulls=True)
    for name in converted.select_dtypes("category"):  # an Enum is ordered even if it is nominal
        converted[name] = converted[name].cat.as_unordered()
    return converted


def build_edits(
    frame: pd.DataFrame, is_missing: Array, imputed: ImputedValues, description: Description
) -> Iterator[ColumnEdit]:
    """`is_missing` and `imputed` have the frame's rows and the description's columns."""
    index_by_name = {name: index for index, name in enumerate(list_column_names(frame))}
    for column, name in enumerate(description.columns.ids):
        if len(rows := np.flatnonzero(is_missing[:, column])):
            examples = frame.iloc[~is_missing[:, column], index_by_name[name]].tolist()
            cells = format_cells(imputed.select_cells(rows, column), examples, name, description)
            yield ColumnEdit(index_by_name[name], rows, cells)


def edit_pandas_frame(frame: pd.DataFrame, edits: list[ColumnEdit]) -> pd.DataFrame:
    edited = frame.copy()
    for column, rows, cells in merge_edits(edits):
        series = edited.iloc[:, column]
        objects = series.astype(object).to_numpy(copy=True)
        objects[rows] = pd.Series(cells, dtype=object).to_numpy()
        series = pd.Series(objects, frame.index, object).astype(_widen_dtype(series, cells))
        edited.isetitem(column, series)  # type: ignore[arg-type]
    return edited


def _widen_dtype(series: pd.Series[Any], cells: list[Any]) -> Any:
    """Return the dtype of `series`, or a wider one if that cannot hold `cells`."""
    dtype: Any = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        new_levels = [cell for cell in dict.fromkeys(cells) if cell not in dtype.categories]
        return series.cat.add_categories(new_levels).dtype
    if dtype.kind in "iufb" and any(isinstance(cell, str) for cell in cells):  # an empty column
        return object
    if dtype.kind not in "iu" or fits_integer_dtype(cells, getattr(dtype, "numpy_dtype", dtype)):
        return dtype
    if isinstance(dtype, pd.ArrowDtype):
        return "double[pyarrow]"
    return "float64" if isinstance(dtype, np.dtype) else "Float64"


def fits_integer_dtype(cells: list[Any], dtype: Any) -> bool:
    bounds = np.iinfo(dtype)
    return all(cell % 1 == 0 and bounds.min <= cell <= bounds.max for cell in cells)


def edit_polars_frame(frame: Any, edits: list[ColumnEdit]) -> Any:
    import polars

    columns = []
    for column, rows, cells in edits:
        series = frame.to_series(column)
        if series.dtype.is_integer():
            if not fits_integer_dtype(cells, str(series.dtype).lower().replace("128", "64")):
                series = series.cast(polars.Float64)
        elif isinstance(series.dtype, polars.Enum):
            levels = dict.fromkeys([*series.dtype.categories, *cells])
            series = series.cast(polars.String).cast(polars.Enum(list(levels)))
        if series.dtype.is_float():
            cells = list(map(float, cells))
        appended = polars.concat([series, polars.Series(cells, strict=False).cast(series.dtype)])
        columns.append(appended.gather(compute_take_indices(frame.height, rows)))
    return frame.with_columns(columns)


def compute_take_indices(row_count: int, rows: Array) -> Array:
    """Index a column followed by its new cells, so that those replace the cells at `rows`."""
    indices = np.arange(row_count)
    indices[rows] = row_count + np.arange(len(rows))
    return indices
